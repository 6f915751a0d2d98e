import { expect, test } from 'vitest';
import { sealedWire } from '../../src/protocols/brook/sealed.ts';
import { movableDate } from '../helpers/clock.ts';
import { start } from '../helpers/engine.ts';
import { eventually, seededBytes, tcpClient, tcpEcho, tcpServer, udpEcho, udpPeer } from '../helpers/net.ts';
import { watchedServer } from '../helpers/recordings.ts';
import { wireTap } from '../helpers/sessions.ts';
import { authority, PROXY, socks5Associate, socks5Connect } from '../helpers/socks.ts';

const KEYS = ['first', 'second'].map((id) => ({ id, password: `the ${id} password, long enough` }));
const { password } = KEYS[1];
const WEBSOCKET = { carriers: [{ type: 'websocket', path: '/ws', raw: true }] };
const configOf = (options) => ({
  inbounds: { brook: { type: 'brook', listen: '127.0.0.1:0', allowPrivate: true, keys: KEYS, ...options } },
});

async function startServer(options = {}) {
  const server = await start(configOf(options));
  return Object.assign(server, server.address('brook'));
}

async function startClient(server, options = {}) {
  const far = { type: 'brook', server: authority(server), password, ...options };
  return (await start({ inbounds: { proxy: PROXY }, outbounds: { far }, default: 'far' })).address('proxy');
}

async function expectEcho(proxy) {
  const [app, bytes] = [await socks5Connect(proxy, await tcpEcho()), seededBytes('echo', 300_000)];
  app.socket.end(bytes);
  expect((await app.rest()).equals(bytes)).toBe(true);
}

/** The first bytes of a connection that asks for `target` and sends "hello". */
async function firstFlight(target, options?) {
  const tap = await watchedServer();
  (await socks5Connect(await startClient(tap, options), target)).socket.end('hello');
  return (await tap.first).rest();
}

/** All that the server sends to a client that sends `bytes` and ends. */
async function answerTo(server, bytes) {
  const peer = await tcpClient(server);
  peer.socket.end(bytes);
  return peer.rest();
}

test.each([
  [{}, {}],
  [{}, { udpOverStream: true }],
  [{}, { mux: true }],
  [{ clientHKDFInfo: 'up', serverHKDFInfo: 'down' }, {}],
  [{ withoutBrookProtocol: true }, {}],
  [{ withoutBrookProtocol: true, ...WEBSOCKET }, {}],
  [WEBSOCKET, { shape: 'pad' }],
])('TCP with half-close, and UDP to two targets: %j %j', async (both, client) => {
  const server = await startServer(both);
  const proxy = await startClient(server, { ...both, ...client });
  await expectEcho(proxy);
  const app = await socks5Associate(proxy);
  for (const { host, port } of [await udpEcho(), await udpEcho()]) {
    const bytes = seededBytes(port, 3000);
    app.send(bytes, { host, port });
    expect(await app.next(15_000)).toEqual({ bytes, host, port });
  }
  const warnings = server.log.lines.filter(({ message }) => message.includes('withoutBrookProtocol'));
  expect(warnings).toHaveLength(both.withoutBrookProtocol ? 1 : 0);
});

test('a paced session is whole cells from its first byte on', async () => {
  const tap = await wireTap(await startServer());
  const app = await socks5Connect(await startClient(tap, { shape: 'constant:1mbit' }), await tcpEcho());
  app.write('hello');
  expect(String(await app.read(5))).toBe('hello');
  const remainder = (way) => tap.links[0][way].reduce((sum, each) => sum + (each.length ?? each), 0) % 1400;
  await eventually(() => expect([remainder('up'), remainder('down')]).toEqual([0, 0]));
});

test('a session needs the encryption', async () => {
  const starting = startClient({ host: '127.0.0.1', port: 1 }, { withoutBrookProtocol: true, mux: true });
  await expect(starting).rejects.toThrow('Brook with its own encryption');
});

test('the nonce comes before any data, and neither a request nor our own answer can be played again', async () => {
  const [server, target] = [await startServer(), await tcpEcho()];
  const flight = await firstFlight(target);
  const peer = await tcpClient(server);
  const requestBytes = flight.length - 34 - 'hello'.length;
  await peer.trickle(flight.subarray(0, requestBytes));
  expect(await peer.read(12)).toHaveLength(12);
  expect(await answerTo(server, flight)).toHaveLength(0);
  expect(server.counters.get('brook.replay')).toBe(1);

  // A target can make the server seal what reads as a request.
  const request = Buffer.from([0, 0, 0, 0, 1, 127, 0, 0, 1, target.port >> 8, target.port & 0xff]);
  request.writeUInt32BE(2 * Math.floor(Date.now() / 2000));
  const answer = await answerTo(server, await firstFlight(await tcpServer((socket) => socket.resume().end(request))));
  expect(await answerTo(server, answer)).toHaveLength(0);
  expect(server.counters.get('brook.replay')).toBe(2);
});

test('a client refuses its own bytes as an answer', async () => {
  const app = await socks5Connect(await startClient(await tcpEcho()), { host: 'target.test', port: 80 });
  app.write('hello');
  expect(await app.rest()).toHaveLength(0);
});

test.each([-600_000, 600_000])('a clock that is off by %d ms is refused, and named in the log', async (offset) => {
  const [server, move] = [await startServer(), movableDate()];
  move(offset);
  const flight = await firstFlight(await tcpEcho());
  move(-offset);
  expect(await answerTo(server, flight)).toHaveLength(0);
  expect(server.log.lines).toContainEqual(
    expect.objectContaining({ key: 'second', offsetSeconds: expect.any(Number) }),
  );
});

test('a wrong password gets nothing, or the fallback with every byte', async () => {
  const target = await tcpEcho();
  const flight = await firstFlight(target, { password: 'another' });
  expect(await answerTo(await startServer(), flight)).toHaveLength(0);
  expect(await answerTo(await startServer({ fallback: authority(await tcpEcho()) }), flight)).toEqual(flight);
  expect(target.connections).toHaveLength(0);
});

test("a datagram passes once, and a stranger's reply not at all", async () => {
  const [server, target, client, stranger] = [await startServer(), await udpPeer(), await udpPeer(), await udpPeer()];
  const wire = sealedWire({}, () => true);
  const [first, second] = ['1', '2'].map((text) =>
    wire.packRequest({ password }, target, Buffer.from(text), Buffer.alloc(100)),
  );
  for (const bytes of [first, first, Buffer.from('junk'), second]) client.send(bytes, server);
  const arrived = [await target.next(15_000), await target.next(15_000)];
  expect(arrived.map(({ bytes }) => String(bytes))).toEqual(['1', '2']);
  stranger.send('forged', arrived[0]);
  await eventually(() => expect(server.counters.get('udp.droppedReply')).toBe(1));
  target.send('reply', arrived[0]);
  const reply = wire.unpackReply({ password }, (await client.next(15_000)).bytes, Buffer.alloc(100));
  expect(String(reply.data)).toBe('reply');
});

test('private targets are refused by default, and a key that is removed loses its connections', async () => {
  const target = await tcpEcho();
  const strict = await startServer({ allowPrivate: undefined });
  expect(await (await socks5Connect(await startClient(strict), target)).rest()).toHaveLength(0);
  expect(target.connections).toHaveLength(0);

  const server = await startServer();
  const app = await socks5Connect(await startClient(server), target);
  app.write('x');
  await app.read(1);
  await server.reload(configOf({ keys: [KEYS[0]] }));
  expect(await app.rest()).toHaveLength(0);
});
