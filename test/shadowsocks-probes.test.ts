import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { primitives } from '../src/crypto/primitives.ts';
import { encodeAddress } from '../src/net/address.ts';
import { parseSecret } from '../src/protocols/shadowsocks/secret.ts';
import { sessionState } from '../src/protocols/shadowsocks/subkeys.ts';
import { writeStamp } from '../src/protocols/shadowsocks/timestamp.ts';
import { startServer } from './helpers/engine.ts';
import { eventually, seededBytes, sleep, tcpClient, tcpEcho, tcpServer, tempFolder, watch } from './helpers/net.ts';
import { EACH_EDITION, EVERY_KEY, firstFlight, keyOf, request, withByteChanged } from './helpers/shadowsocks.ts';

const DEADLINE_MS = 1500;

async function send(server, bytes) {
  const client = await tcpClient(server.address('ss'));
  client.write(bytes);
  return client;
}

/** A request whose tags are right, whatever its payload says. */
function sealedAround({ method, password }, payload, seed) {
  const secret = parseSecret(method, password);
  const out = seededBytes(seed, 200);
  const state = sessionState(secret, out.subarray(0, 32));
  const head = Buffer.alloc(secret.method.edition === 2022 ? 11 : 2);
  head.writeUInt16BE(payload.length, head.length > 2 ? writeStamp(0, head, 0) : 0);
  const at = 32 + primitives.seal(state, head, out, 32);
  return out.subarray(0, at + primitives.seal(state, payload, out, at));
}

test('every bad first flight meets silence, then a clean close at the deadline', async () => {
  const [server, echo] = [await startServer(EVERY_KEY, { handshakeTimeout: `${DEADLINE_MS}ms` }), await tcpEcho()];
  const probes = [0, 1, 49, 50, 51, 221, 20_000].map((length) => seededBytes(length, length));
  for (const key of EACH_EDITION) {
    const used = firstFlight(key, echo);
    await (await send(server, used)).read(32);
    const unused = () => firstFlight(key, echo);
    probes.push(used, ...[0, 40, used.length - 1].map((at) => withByteChanged(used, at)));
    probes.push(withByteChanged(unused(), used.length - 1), unused().subarray(0, -1));
    probes.push(sealedAround(key, Buffer.of(9, 9, 9, 9), `bad address ${key.method}`));
  }
  probes.push(sealedAround(EACH_EDITION[1], Buffer.concat([encodeAddress(echo), Buffer.of(0, 0)]), 'no padding'));

  const reactions = await Promise.all(
    probes.map(async (probe) => {
      const startedAt = performance.now();
      const client = await send(server, probe);
      const received = (await client.rest()).length;
      return { received, state: client.state, early: performance.now() - startedAt < DEADLINE_MS - 5 };
    }),
  );
  expect(reactions).toEqual(probes.map(() => ({ received: 0, state: 'end', early: false })));
  expect(echo.connections).toHaveLength(2);
});

test('a prober that keeps sending is read, and gains no time', async () => {
  const server = await startServer(EVERY_KEY, { handshakeTimeout: '500ms' });
  const client = await tcpClient(server.address('ss'));
  await new Promise((done) => client.socket.write(Buffer.alloc(30_000_000), done));
  for (let i = 0; i < 1000 && client.state === 'open'; i++) {
    client.write('x');
    await sleep(20);
  }
  expect(client.state).not.toBe('open');
});

test('a valid request lifts the deadline', async () => {
  const key = keyOf('aes-256-gcm');
  const late = await tcpServer((socket) => sleep(1200).then(() => socket.end('late')));
  const client = await send(await startServer([key], { handshakeTimeout: '600ms' }), firstFlight(key, late));
  expect(await client.rest()).toHaveLength(32 + 18 + 4 + 16);
});

describe.each([...EACH_EDITION, keyOf('aes-128-gcm')])('$method', (key) => {
  test('of two sockets with the same first flight, one gets through', async () => {
    const [server, echo] = [await startServer([key]), await tcpEcho()];
    const flight = firstFlight(key, echo);
    const clients = [await tcpClient(server.address('ss')), await tcpClient(server.address('ss'))];
    for (const client of clients) client.write(flight);
    await eventually(() => expect(clients.filter(({ unread }) => unread > 0)).toHaveLength(1));
    expect([server.counters.get('shadowsocks.replay'), echo.connections.length]).toEqual([1, 1]);
  });

  test('a replay after a restart meets silence', async () => {
    const [stateFolder, echo] = [tempFolder(), await tcpEcho()];
    const flight = firstFlight(key, echo);
    const first = await startServer([key], {}, { stateFolder });
    await (await send(first, flight)).read(16);
    await first.stop();
    const second = await startServer([key], {}, { stateFolder });
    await send(second, flight);
    await eventually(() => expect(second.counters.get('shadowsocks.replay')).toBe(1));
    expect(echo.connections).toHaveLength(1);
  });

  test('a reply that is sent back as a request reaches nobody', async () => {
    const victim = await tcpEcho();
    const target = await tcpServer((socket) => socket.end(Buffer.concat([encodeAddress(victim), Buffer.from('hi')])));
    const server = await startServer([key]);
    await send(server, await (await send(server, firstFlight(key, target))).rest());
    const refusal = key.method.startsWith('2022') ? 'shadowsocks.unknownKey' : 'shadowsocks.replay';
    await eventually(() => expect(server.counters.get(refusal)).toBe(1));
    expect(victim.connections).toEqual([]);
  });

  test('a bad tag later on resets the target, and the client is drained', async () => {
    const peers = [];
    const target = await tcpServer((socket) => peers.push(watch(socket)));
    const { bytes, state } = request(key, target);
    const client = await send(await startServer([key], { handshakeTimeout: '1s' }), bytes);
    await eventually(() => expect(peers[0].unread).toBe(5));
    const chunk = Buffer.alloc(38);
    primitives.sealChunks(state, Buffer.from('more'), chunk, 0, 100);
    client.write(withByteChanged(chunk, 20));
    expect([String(await peers[0].rest()), peers[0].state]).toEqual(['hello', 'ECONNRESET']);
    expect([(await client.rest()).length, client.state]).toEqual([0, 'end']);
  });
});

test.each([1, -1])('a 2022 clock may be off by 29 s, but not by 38 s (sign %i)', async (sign) => {
  const key = keyOf('2022-blake3-aes-128-gcm');
  const [server, echo] = [await startServer([key]), await tcpEcho()];
  const now = Date.now();
  const clock = vi.spyOn(Date, 'now');
  onTestFinished(() => clock.mockRestore());
  const [near, far] = [29, 38].map(
    (seconds) => clock.mockReturnValue(now + sign * seconds * 1000) && firstFlight(key, echo),
  );
  clock.mockReturnValue(now);

  const refused = await send(server, far);
  await (await send(server, near)).read(16);
  expect([refused.state, refused.unread, echo.connections.length]).toEqual(['open', 0, 1]);
  expect(server.log.lines).toMatchObject([{ level: 'warn', key: 'user0', offsetSeconds: sign * 38 }]);
});

test('keys are tried by the address, then by recent use', async () => {
  const keys = Array.from({ length: 5 }, (_, seed) => keyOf('aes-256-gcm', seed));
  const [server, echo] = [await startServer(keys), await tcpEcho()];
  const orders = [];
  const { findKey } = primitives;
  const spy = vi.spyOn(primitives, 'findKey').mockImplementation((table, order, ...rest) => {
    orders.push([...order]);
    return findKey(table, order, ...rest);
  });
  onTestFinished(() => spy.mockRestore());
  for (const [index, localAddress] of [
    [3, '127.0.0.1'],
    [3, '127.0.0.1'],
    [4, '127.0.0.1'],
    [3, '127.0.0.1'],
    [0, '127.0.0.2'],
  ]) {
    const client = await tcpClient(server.address('ss'), { localAddress });
    client.write(firstFlight(keys[index], echo));
    await client.read(32);
  }
  expect(orders.map((order) => order.join(''))).toEqual(['01234', '30124', '34012']);
});
