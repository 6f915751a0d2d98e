// Half-close, resets and names over TCP are in socks-http-streams.test.ts.
import { describe, expect, onTestFinished, test } from 'vitest';
import { sockets } from '../src/net/sockets/index.ts';
import { createInbound } from '../src/protocols/tunnel/inbound.ts';
import { tunnelInbound } from '../src/protocols/tunnel/schema.ts';
import { start, startPair } from './helpers/engine.ts';
import { closedPort, seededBytes, tcpClient, tcpEcho, udpEcho, udpPeer } from './helpers/net.ts';
import { authority } from './helpers/socks.ts';

const tunnelTo = (target, options?) => ({
  tunnel: { type: 'tunnel', listen: '127.0.0.1:0', target: authority(target), ...options },
});

describe.each([
  ['direct', (inbounds) => start({ inbounds })],
  ['through Shadowsocks', async (inbounds) => (await startPair({ inbounds })).client],
])('datagrams %s', (_, startEngine) => {
  test('arrive whole at a named target, and come back', async () => {
    const [{ port }, client] = [await udpEcho(), await udpPeer()];
    const tunnel = (await startEngine(tunnelTo({ host: 'target.test', port }))).address('tunnel');
    for (const length of [0, 1472, 8000, 60_000]) {
      const payload = seededBytes(length, length);
      client.send(payload, tunnel);
      const { bytes, ...sender } = await client.next();
      expect(bytes.equals(payload), `${length} bytes`).toBe(true);
      expect(sender).toEqual(tunnel);
    }
  });

  test('keep one mapping for each client', async () => {
    const [target, ann, bob] = [await udpEcho(), await udpPeer(), await udpPeer()];
    const tunnel = (await startEngine(tunnelTo(target))).address('tunnel');
    for (const [turn, client] of [ann, bob, ann].entries()) {
      client.send(`turn ${turn}`, tunnel);
      expect(String((await client.next()).bytes)).toBe(`turn ${turn}`);
    }
    const [first, second, third] = target.inbox.map(({ port }) => port);
    expect(third).toBe(first);
    expect(second).not.toBe(first);
  });
});

test('the reply to a datagram from port 0 is dropped without an exception', async () => {
  const socket = await sockets.bindUdp({ host: '127.0.0.1', port: 0 }, { serving: true });
  onTestFinished(() => socket.close());
  const sent = [];
  const router = {
    findMapping() {},
    openMapping: (_id, _origin, client) => ({ send: (bytes, target) => sent.push(client.reply(bytes, target)) }),
  };
  const client = await udpPeer();
  const inbound = createInbound({ target: 'target.test:53' }, { router });
  // Only a raw socket can send from port 0, so the datagrams are handed in.
  for (const port of [0, client.port]) inbound.acceptPacket(Buffer.from('ping'), { host: client.host, port }, socket);
  expect(String((await client.next()).bytes)).toBe('ping');
  expect(sent).toEqual([false, true]);
});

test('network: udp takes datagrams and no connections', async () => {
  const tunnel = (await start({ inbounds: tunnelTo(await udpEcho(), { network: 'udp' }) })).address('tunnel');
  const client = await udpPeer();
  client.send('ping', tunnel);
  expect(String((await client.next()).bytes)).toBe('ping');
  await expect(tcpClient(tunnel)).rejects.toThrow('ECONNREFUSED');
});

test('network: tcp takes connections and no datagrams', async () => {
  const tunnel = (await start({ inbounds: tunnelTo(await tcpEcho(), { network: 'tcp' }) })).address('tunnel');
  const peer = await tcpClient(tunnel);
  peer.write('ping');
  expect(String(await peer.read(4))).toBe('ping');
  const { socket } = await udpPeer();
  socket.connect(tunnel.port, tunnel.host, () => socket.send('ping'));
  expect((await new Promise((done) => socket.once('error', done))).code).toBe('ECONNREFUSED');
});

test('an unreachable target resets the connection', async () => {
  const tunnel = (await start({ inbounds: tunnelTo(await closedPort()) })).address('tunnel');
  const outcome = await tcpClient(tunnel).then(
    (peer) => peer.rest().then(() => peer.state),
    (error) => error.code,
  );
  expect(outcome).toBe('ECONNRESET');
});

test.each([
  ['target.test:0', 'port 0 cannot be a target'],
  ['target.test', 'write host:port'],
])('the target %s is refused', (target, message) => {
  const { error } = tunnelInbound.safeParse({ type: 'tunnel', listen: '127.0.0.1:0', target });
  expect(error.issues[0].message).toContain(message);
});
