import { once } from 'node:events';
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';
import { Worker } from 'node:worker_threads';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { FlatTable } from '../../src/base/flat-table.ts';
import { createShared, type Shared } from '../../src/engine/shared.ts';
import { Replays } from '../../src/protocols/shadowsocks/replays.ts';
import { Census } from '../../src/routing/limits/census.ts';
import { Peers } from '../../src/routing/limits/peers.ts';
import { Ledger } from '../../src/routing/limits/usage.ts';
import { memoryLog } from '../helpers/net.ts';

const TRIES = 5000;
const gate = new Int32Array(new SharedArrayBuffer(8));
let shared: Shared;
let threads: Worker[];

beforeAll(async () => {
  shared = await createShared({ log: memoryLog(), workers: 4 });
  const loader = pathToFileURL(
    createRequire(import.meta.url)
      .resolve('tsx/esm/api')
      .replace(/cjs$/, 'mjs'),
  );
  const racer = new URL('racer.js', import.meta.url);
  const program = `import(${JSON.stringify(loader)}).then((tsx) => (tsx.register(), import(${JSON.stringify(racer)})))`;
  threads = [1, 2, 3].map(
    (worker) =>
      new Worker(program, { eval: true, execArgv: [], workerData: { handle: shared.handleFor(worker), gate } }),
  );
});

afterAll(async () => {
  await Promise.all(threads.map((thread) => thread.terminate()));
  await shared.close();
});

/** What each thread got for each of its tries. */
function race(what, count = TRIES, racers = threads) {
  const until = Atomics.load(gate, 0) + racers.length;
  return Promise.all(
    racers.map(async (thread) => {
      thread.postMessage({ what, count, until });
      return (await once(thread, 'message'))[0];
    }),
  );
}
const wins = (results) => results.flat().filter(Boolean).length;

test.each(['salt2017', 'salt2022', 'nonce', 'datagram', 'iv', 'packet', 'name'])(
  'of threads that race on one %s, exactly one wins',
  async (what) => {
    const results = await race(what);
    expect(results[0].map((_, n) => wins(results.map((each) => each[n])))).toEqual(Array(TRIES).fill(1));
  },
);

test('threads pass a quota by one claim at most, and share the places for addresses', async () => {
  expect([1000, 1001]).toContain(wins(await race('claim')));
  expect(wins(await race('address', 200))).toBe(50);
});

test('no booking of a speed is lost, and all threads read one clock', async () => {
  const waits = (await race('book')).flat().sort((a, b) => a - b);
  expect(waits).toEqual(waits.map((_, n) => n - 99));
  const before = performance.now();
  const times = (await race('now', 1)).flat();
  const after = performance.now();
  expect(times.filter((time) => time < before || time > after)).toEqual([]);
});

test("a dead thread's lock is taken over, and its connections stop counting", async () => {
  const { limits, replays } = shared.handleFor(0);
  const peers = new Peers(limits, 0, memoryLog());
  const census = new Census(new Ledger(peers).open('key', 'ann'), peers);
  await race('dieHolding', 1, [threads[2]]);
  await threads[2].terminate();
  census.report(2, 1);
  expect(census.settle(6)).toBe(true);
  shared.release(3);
  expect([census.settle(2), census.owed]).toEqual([false, 0]);
  peers.close();

  const own = Replays.on(replays);
  expect([own.admitNonce(Buffer.alloc(12)), own.admitNonce(Buffer.alloc(12))]).toEqual([true, false]);
});

test('a full table has room again for what a sweep has removed, and keeps the rest', () => {
  const words = new Int32Array(FlatTable.wordsFor(3, 2));
  const table = new FlatTable(words, 0, 3, 2);
  const id = (n) => Int32Array.of(0, 0, 0, n);
  for (const n of [1, 2, 3]) words[table.add(id(n))] = n;
  expect(table.add(id(4))).toBe(0);
  table.sweep((at) => words[at] !== 2);
  expect(table.find(id(2))).toBe(0);
  expect(table.add(id(4))).not.toBe(0);
  expect([1, 3, 4].map((n) => words[table.find(id(n))])).toEqual([1, 3, 0]);
});
