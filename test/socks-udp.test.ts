import { describe, expect, test } from 'vitest';
import { start, startPair } from './helpers/engine.ts';
import { eventually, seededBytes, udpEcho, udpPeer } from './helpers/net.ts';
import { PROXY, recordingResolver, socks5Associate, socks5Datagram, USER } from './helpers/socks.ts';

const startDirect = (options?) => start({ inbounds: { proxy: { ...PROXY, ...options } } });
const startTunnelled = async () => (await startPair({ inbounds: { proxy: PROXY } })).client;
const from = ({ host, port }, text) => ({ host, port, bytes: Buffer.from(text) });

async function expectEcho(association, target) {
  association.send('ping', target);
  expect(await association.next()).toEqual(from(target, 'ping'));
}

describe.each([
  ['direct', startDirect],
  ['through Shadowsocks', startTunnelled],
])('%s', (_, startEngine) => {
  const associate = async () => socks5Associate((await startEngine()).address('proxy'));

  test('is full cone, for both families and for names', async () => {
    const association = await associate();
    const [first, second, third] = [await udpPeer(), await udpPeer('127.0.0.2'), await udpPeer('127.0.0.3')];
    association.send('one', { host: 'target.test', port: first.port });
    association.send('two', second);
    const mapped = await first.next();
    expect((await second.next()).port).toBe(mapped.port);
    third.send('three', mapped);
    expect(await association.next()).toEqual(from(third, 'three'));
    await expectEcho(association, await udpEcho('::1'));
  });

  test('carries payloads whole', async () => {
    const [association, target] = [await associate(), await udpEcho()];
    for (const length of [0, 1472, 8000, 60_000]) {
      const payload = seededBytes(length, length);
      association.send(payload, target);
      expect((await association.next()).bytes.equals(payload), `${length} bytes`).toBe(true);
    }
  });

  test('outlives a datagram for port 0', async () => {
    const association = await associate();
    association.send('lost', { host: '127.0.0.1', port: 0 });
    await expectEcho(association, await udpEcho());
  });
});

test.each([
  ['zeros', () => ({ host: '0.0.0.0', port: 0 })],
  ['the final target', (target) => target],
  ['an address from before NAT', () => ({ host: '127.9.9.9', port: 5000 })],
  ['a name', () => ({ host: 'unknown.test', port: 0 })],
])("a request naming %s is accepted, and only the control connection's host may send", async (_, naming) => {
  const [engine, target, stranger] = [await startDirect(), await udpEcho(), await udpPeer('127.9.9.9')];
  const association = await socks5Associate(engine.address('proxy'), { naming: naming(target) });
  stranger.send(socks5Datagram('foreign', target), association.relay);
  await eventually(() => expect(engine.counters.get('socks.foreignDatagram')).toBe(1));
  await expectEcho(association, target);
  expect(target.inbox.map(({ bytes }) => String(bytes))).toEqual(['ping']);
});

test.each(['end', 'resetAndDestroy'])('an association ends with its control connection, by %s', async (leave) => {
  const [engine, target] = [await startDirect(), await udpEcho()];
  const [association, other] = [
    await socks5Associate(engine.address('proxy')),
    await socks5Associate(engine.address('proxy')),
  ];
  await expectEcho(association, target);
  association.control.socket[leave]();
  // A connected socket hears of a closed port. The datagram is malformed, so that an open port passes nothing on.
  for (const { port } of [association.relay, await target.next()]) {
    const { socket } = await udpPeer('127.0.0.2');
    const errors = [];
    socket.on('error', (error) => errors.push(error.code));
    await new Promise((done) => socket.connect(port, '127.0.0.1', done));
    await eventually(() => {
      socket.send('?', (error) => error && errors.push(error.code));
      expect(errors).toContain('ECONNREFUSED');
    });
  }
  await expectEcho(other, target);
});

test('a name that only the server knows is reached', async () => {
  const [{ client }, target] = [await startPair({ resolver: recordingResolver() }), await udpEcho()];
  const association = await socks5Associate(client.address('proxy'));
  association.send('ping', { host: 'only-there.test', port: target.port });
  expect(await association.next()).toEqual(from(target, 'ping'));
});

test('each port of the client gets its own answers', async () => {
  const [engine, target, second] = [await startDirect(), await udpEcho(), await udpPeer()];
  const association = await socks5Associate(engine.address('proxy'));
  await expectEcho(association, target);
  second.send(socks5Datagram('second', target), association.relay);
  expect((await second.next()).bytes).toEqual(socks5Datagram('second', target));
  await expectEcho(association, target);
});

test('fragments and malformed datagrams are dropped and counted', async () => {
  const [engine, target] = [await startDirect(), await udpEcho()];
  const association = await socks5Associate(engine.address('proxy'));
  const header = socks5Datagram('', target);
  const bad = [socks5Datagram('part', target, 1), Buffer.alloc(0), header.subarray(0, -1), Buffer.of(0, 0, 0, 9, 1, 2)];
  for (const bytes of bad) association.udp.send(bytes, association.relay);
  await expectEcho(association, target);
  expect(engine.counters.get('socks.malformedDatagram')).toBe(bad.length);
  expect(target.inbox).toHaveLength(1);
});

test.each([
  ['0.0.0.0:0', '127.0.0.2', '127.0.0.3'],
  ['[::]:0', '127.0.0.2', '127.0.0.3'],
  ['[::]:0', '::1', '::1'],
])('a listener on %s, reached at %s, names that address', async (listen, host, localAddress) => {
  const { port } = (await startDirect({ listen, users: [USER] })).address('proxy');
  const association = await socks5Associate({ host, port }, { user: USER, localAddress });
  expect(association.relay.host).toBe(host);
  association.send('ping', await udpEcho());
  expect(await association.udp.next()).toMatchObject(association.relay);
});

test.each(['127.0.0.7', 'gateway.test'])('udpHost %s replaces the host in the reply', async (udpHost) => {
  const { relay, udp } = await socks5Associate((await startDirect({ udpHost })).address('proxy'));
  expect(relay.host).toBe(udpHost);
  const datagram = socks5Datagram('ping', await udpEcho());
  udp.send(datagram, { host: '127.0.0.1', port: relay.port });
  expect((await udp.next()).bytes).toEqual(datagram);
});
