// The direct dialer and the resolver together, through real sockets on loopback.
import { expect, onTestFinished, test } from 'vitest';
import { Cancellation } from '../src/net/cancellation.ts';
import { createDirect } from '../src/net/direct.ts';
import { gather } from '../src/net/gather.ts';
import { nameServer, resolverFor, zone } from './helpers/dns.ts';
import { eventually, tcpClient, tcpServer, udpPeer } from './helpers/net.ts';

const directOn = async (answer = zone({})) => createDirect(resolverFor([await nameServer(answer)]));

async function firstBytes(stream) {
  onTestFinished(() => stream.close());
  return gather(stream, 100, (bytes) => ({ value: bytes.toString(), end: bytes.length }));
}

const greeter = (host?) => tcpServer((socket) => socket.write('hello'), host);

test.each(['127.0.0.1', '::1'])('a name with both records reaches a server that is only on %s', async (host) => {
  const direct = await directOn(zone({ 'a.test': ['127.0.0.1', '::1'] }));
  const { port } = await greeter(host);
  expect(await firstBytes(await direct.connect({ host: 'a.test', port }, {}))).toBe('hello');
});

test.each([
  ['AAAA', '127.0.0.1'],
  ['A', '::1'],
])('a name server that ignores %s queries does not stop a connection', async (ignored, host) => {
  const direct = await directOn((query) => query.type !== ignored && zone({ 'a.test': [host] })(query));
  const { port } = await greeter(host);
  expect(await firstBytes(await direct.connect({ host: 'a.test', port }, {}))).toBe('hello');
});

test('datagrams share one port for each family, and a third host answers under its own address', async () => {
  const direct = await directOn(zone({ 'a.test': ['127.0.0.1'] }));
  const [first, second, overIpv6, third] = await Promise.all([udpPeer(), udpPeer(), udpPeer('::1'), udpPeer()]);
  const conn = direct.openPackets({});
  onTestFinished(() => conn.close());
  const replies = [];
  conn.attach({ onPacket: (bytes, { host, port }) => replies.push([`${bytes}`, host, port]), onClose() {} });

  conn.send(Buffer.from('1'), first);
  conn.send(Buffer.from('2'), { host: 'a.test', port: second.port });
  conn.send(Buffer.from('3'), overIpv6);
  const arrived = [await first.next(), await second.next(), await overIpv6.next()];
  expect(arrived.map(({ bytes }) => `${bytes}`)).toEqual(['1', '2', '3']);
  expect(arrived[1].port).toBe(arrived[0].port);

  third.send('four', arrived[0]);
  overIpv6.send('six', arrived[2]);
  await eventually(() => expect(replies).toHaveLength(2));
  expect(replies.sort()).toEqual([
    ['four', '127.0.0.1', third.port],
    ['six', '::1', overIpv6.port],
  ]);
});

test.each(['127.0.0.2', 'peer.test'])('BIND for %s resets a stranger and accepts the peer, once', async (host) => {
  const direct = await directOn(zone({ 'peer.test': ['127.0.0.2'] }));
  const { address, accepted } = await direct.bind({ host, port: 0 }, {});
  expect(address.host).toBe('127.0.0.1');

  // The reset may come before the connection is reported.
  const stranger = await tcpClient(address, { localAddress: '127.0.0.3' }).catch(({ code }) => ({ state: code }));
  await eventually(() => expect(stranger.state).toBe('ECONNRESET'));

  const peer = await tcpClient(address, { localAddress: '127.0.0.2' });
  peer.write('hello');
  const { stream, from } = await accepted;
  expect(from).toEqual({ host: '127.0.0.2', port: peer.socket.localPort });
  expect(await firstBytes(stream)).toBe('hello');
  await expect(tcpClient(address)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
});

test('cancelling a BIND frees its port', async () => {
  const cancellation = new Cancellation();
  const { address, accepted } = await (await directOn()).bind({ host: '::1', port: 0 }, { cancellation });
  expect(address.host).toBe('::1');
  cancellation.cancel();
  await expect(accepted).rejects.toMatchObject({ code: 'ECANCELED' });
  await expect(tcpClient(address)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
});
