// What the shapes put on the wire. Reads may join cells, so these look at where cells end.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { core } from '../src/net/core.ts';
import { eventually, seededBytes, sleep, tcpEcho, tempFolder } from './helpers/net.ts';
import { startSession, sum } from './helpers/sessions.ts';
import { EVERY_KEY } from './helpers/shadowsocks.ts';
import { socks5Connect } from './helpers/socks.ts';

function profile(text) {
  const path = join(tempFolder(), 'profile.yaml');
  writeFileSync(path, text);
  return path;
}

/** A tap that has fallen behind fills Node's buffer, and so cuts where the sender did not. */
const FULL_READ_BYTES = 65_536;

/** The reads that do not end where a cell of the repeating `pattern` does. */
function strays(reads, pattern) {
  const ends = new Set(pattern.map((_, index) => sum(pattern.slice(0, index))));
  return reads.filter(
    (size, index) => size < FULL_READ_BYTES && !ends.has(sum(reads.slice(0, index + 1)) % sum(pattern)),
  );
}

async function echoThrough(proxy, size) {
  const app = await socks5Connect(proxy, await tcpEcho());
  app.socket.end(seededBytes(size, size));
  expect(await app.rest()).toHaveLength(size);
}

test.each(EVERY_KEY)('constant keeps its pattern from the first byte, busy or idle: $method', async (key) => {
  const [up, down] = [
    [211, 907],
    [1400, 333, 1009],
  ];
  const shape = profile(`{mode: constant, rate: 2mbit, up: {sizes: [${up}]}, down: {sizes: [${down}]}}`);
  const { proxy, tap } = await startSession({ shape }, { key });
  await echoThrough(proxy, 20_000);
  const [link] = tap.links;
  const busy = sum(link.down);
  await eventually(() => expect(sum(link.down)).toBeGreaterThan(busy + 10_000));
  expect([strays(link.up, up), strays(link.down, down)]).toEqual([[], []]);
});

test('constant never sends faster than its rate, and says what it costs and how it is paced', async () => {
  const startedAt = performance.now();
  const { proxy, tap, client } = await startSession({ shape: 'constant:800kbit/1.6mbit' });
  await echoThrough(proxy, 100_000);
  const seconds = (performance.now() - startedAt) / 1000;
  expect(sum(tap.links[0].up)).toBeLessThan(100_000 * seconds + 2800);
  expect(sum(tap.links[0].down)).toBeLessThan(200_000 * seconds + 2800);
  expect(client.log.lines.map(({ message }) => message)).toEqual([
    'the constant shape costs 8.64 GB a day up and 17.3 GB a day down',
    ...(core ? [] : [expect.stringContaining('an event loop paces')]),
  ]);
});

test('slots that TCP would not take are not made up for', async () => {
  const { client, server, tap } = await startSession({ shape: 'constant:100kbit/200mbit' });
  await client.warmedUp();
  const [{ socket }] = tap.links;
  const counted = () => server.usage.of('key', 'user0').down;
  socket.cork();
  for (let before = -1; counted() !== before; await sleep(600)) before = counted();
  await sleep(1000);
  const [stalledAt, resumedAt] = [counted(), performance.now()];
  socket.uncork();
  await eventually(() => expect(counted()).toBeGreaterThan(stalledAt + 5_000_000), 30_000);
  expect(counted() - stalledAt).toBeLessThan(25_000 * (performance.now() - resumedAt) + 1_000_000);
});

test('pad sends only its sizes, reshapes an opening, and is silent when idle', async () => {
  const { proxy, tap } = await startSession({ shape: profile('{mode: pad, sizes: [500, 1000], extraCells: 20}') });
  await eventually(() => expect(tap.links[0].down).not.toEqual([]));
  const [link] = tap.links;
  const costs = [];
  for (let i = 0; i < 8; i++) {
    const before = sum(link.up);
    await echoThrough(proxy, 10);
    costs.push(sum(link.up) - before);
  }
  await echoThrough(proxy, 30_000);
  await sleep(300);
  const settled = [sum(link.up), sum(link.down)];
  await sleep(700);
  expect([sum(link.up), sum(link.down)]).toEqual(settled);
  expect(settled.map((bytes) => bytes % 500)).toEqual([0, 0]);
  expect(new Set(costs).size).toBeGreaterThan(3);
});

test('adaptive climbs for a transfer, and comes down again', async () => {
  const shape = profile('{mode: adaptive, rates: [100kbit, 8mbit], epoch: 100ms, hold: 1}');
  const { proxy, tap } = await startSession({ shape });
  // At the lowest rate this would take 40 s.
  await echoThrough(proxy, 500_000);
  const { down } = tap.links[0];
  await eventually(async () => {
    const before = sum(down);
    await sleep(400);
    expect(sum(down) - before).toBeLessThan(20_000);
  });
  expect(strays(down, [1400])).toEqual([]);
});

test.each([
  ['{mode: constant}', 'needs a "rate"'],
  ['{mode: pad, rate: 1mbit}', '"rate" belongs to the mode constant'],
  ['{mode: adaptive, rates: [2mbit, 1mbit]}', 'have to ascend'],
  ['mode: pad\nsizes: [40]', 'profile.yaml:2'],
  ['mode: pad\nsizs: [400]', '"sizes"'],
])('the profile %j is refused', async (text, words) => {
  await expect(startSession({ shape: profile(text) })).rejects.toThrow(words);
});
