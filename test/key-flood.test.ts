// The budget of the search for a key. Nothing here is timed: the tests look at who is served while junk still waits.
import { expect, onTestFinished, test, vi } from 'vitest';
import { primitives } from '../src/crypto/primitives.ts';
import { MAX_WAITING, queueSearch } from '../src/protocols/shadowsocks/search-queue.ts';
import { startServer } from './helpers/engine.ts';
import { seededBytes, tcpClient, tcpEcho, tcpServer, udpEcho, udpPeer } from './helpers/net.ts';
import { datagramSealer, EVERY_KEY, firstFlight, keyOf } from './helpers/shadowsocks.ts';

const eventually = (assertion) => vi.waitFor(assertion, { timeout: 15_000, interval: 10 });
const others = (count) => Array.from({ length: count }, (_, seed) => keyOf('aes-256-gcm', seed));

async function send(server, localAddress, bytes) {
  const client = await tcpClient(server.address('ss'), { localAddress });
  client.write(bytes);
  return client;
}

test('behind many keys, every kind of key is found: whole, in pieces, and in a datagram', async () => {
  const server = await startServer([...others(40), ...EVERY_KEY]);
  const [echo, packetEcho] = [await tcpEcho(), await udpEcho()];
  for (const [index, key] of EVERY_KEY.entries()) {
    await (await send(server, `127.0.1.${index + 1}`, firstFlight(key, echo))).read(16);

    const slow = await tcpClient(server.address('ss'), { localAddress: `127.0.2.${index + 1}`, noDelay: true });
    for (const byte of firstFlight(key, echo)) {
      slow.write(Buffer.of(byte));
      await new Promise(setImmediate);
    }
    await slow.read(16);

    const peer = await udpPeer(`127.0.3.${index + 1}`);
    peer.send(datagramSealer(key)(packetEcho, 'hello'), server.address('ss'));
    await peer.next(15_000);
  }
  expect(echo.connections).toHaveLength(2 * EVERY_KEY.length);
});

test('the fallback gets every byte of a stranger whose search was queued', async () => {
  const site = await tcpServer((socket) => socket.pipe(socket));
  const server = await startServer(others(40), { fallback: `${site.host}:${site.port}` });
  for (const length of [50, 300]) {
    const junk = seededBytes(length, length);
    expect(await (await send(server, '127.0.0.1', junk)).read(length)).toEqual(junk);
  }
});

test('bulky messages are shed when they have taken their share of memory, and small ones still wait', async () => {
  const isShed = (heldBytes) =>
    new Promise((resolve) => {
      const finish = (_, shed) => resolve(shed);
      queueSearch('tcp', '127.0.0.1', false, { slices: [].values(), heldBytes, isAbandoned: () => false, finish });
    });
  const sizes = [2 ** 23, 2 ** 23, 20_000, 100];
  expect(await Promise.all(sizes.map(isShed))).toEqual([false, false, true, false]);
  expect(await isShed(2 ** 24)).toBe(false);
});

test('a flood against 10,000 keys holds up nobody who is known, and those it displaces meet silence', async () => {
  const keys = others(10_000);
  const server = await startServer(keys, { handshakeTimeout: '10m' });
  const [echo, packetEcho] = [await tcpEcho(), await udpEcho()];
  const established = await send(server, '127.0.0.2', firstFlight(keys[0], echo));
  await established.read(32 + 18 + 5 + 16);

  // From here junk makes no progress but for one slice in each turn, so it stays queued however fast this machine is.
  const { findKey } = primitives;
  let largestSlice = 0;
  let isSlow = true;
  const spy = vi.spyOn(primitives, 'findKey').mockImplementation((table, order, bytes, tried) => {
    largestSlice = Math.max(largestSlice, order.length);
    if (bytes[0] !== 0 || bytes[1] !== 0 || bytes[2] !== 0) return findKey(table, order, bytes, tried);
    if (isSlow) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    return -1;
  });
  onTestFinished(() => spy.mockRestore());
  const count = (name) => server.counters.get(`shadowsocks.${name}`);
  const junk = Buffer.alloc(100);
  const flood = [];
  const flooder = await udpPeer('127.0.0.3');
  while (flood.length < MAX_WAITING.tcp + 128) {
    flood.push(...(await Promise.all(Array.from({ length: 64 }, () => send(server, '127.0.0.3', junk)))));
  }
  await eventually(() => expect(count('shedSearch')).toBeGreaterThan(0));
  await eventually(() => {
    if (count('shedDatagramSearch') > 0) return;
    for (let i = 0; i < 32; i++) flooder.send(junk, server.address('ss'));
    throw new Error('no datagram is shed yet');
  });

  echo.connections[0].write('more');
  await established.read(18 + 4 + 16);
  await (await send(server, '127.0.0.2', firstFlight(keys[0], echo))).read(32);
  const known = await udpPeer('127.0.0.2');
  known.send(datagramSealer(keys[0])(packetEcho, 'hello'), server.address('ss'));
  await known.next(15_000);
  // A known address with another key, and a new address, both pass the flooder's backlog.
  await (await send(server, '127.0.0.2', firstFlight(keys[20], echo))).read(32);
  await (await send(server, '127.0.0.4', firstFlight(keys[30], echo))).read(32);
  expect(flood.length - count('unknownKey')).toBeGreaterThan(MAX_WAITING.tcp / 2);
  expect(largestSlice).toBeLessThanOrEqual(256);
  expect(flood.filter(({ state, unread }) => state !== 'open' || unread > 0)).toEqual([]);

  isSlow = false;
  await server.stop();
}, 60_000);
