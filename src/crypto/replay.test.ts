import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { eventually, memoryLog, seededBytes, tempFolder } from '../../test/helpers/net.ts';
import { core } from '../net/core.ts';
import { RecentTable } from './recent.ts';
import { ReplayWindow, WINDOW_PACKETS } from './replay-window.ts';
import { SaltFilter } from './salt-filter.ts';
import { SaltJournal } from './salt-journal.ts';

function saltNumber(number) {
  const salt = Buffer.alloc(32, 'a shared prefix');
  salt.writeUInt32LE(number, 28);
  return salt;
}
const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);
const fresh = (filter, numbers) => numbers.filter((number) => filter.add(saltNumber(number)));

test.runIf(core).each([0, 24])('a million fresh salts with %i shared bytes pass, and a repeat does not', (shared) => {
  const filter = new SaltFilter(2 ** 20, seededBytes('key', 16));
  const salts = seededBytes('salts', 32_000_000);
  const saltAt = (i) => salts.subarray(32 * i, 32 * i + 32).fill(7, 0, shared);
  let refused = 0;
  for (let i = 0; i < 1_000_000; i++) if (!filter.add(saltAt(i))) refused++;
  expect(refused).toBe(0);
  expect([filter.add(saltAt(0)), filter.add(saltAt(999_999))]).toEqual([false, false]);
});

test('the filter keeps its capacity, and forgets what is half as old again', () => {
  fc.assert(
    fc.property(fc.integer({ min: 100, max: 400 }), (count) => {
      const filter = new SaltFilter(64, seededBytes('key', 16));
      expect(fresh(filter, range(0, count))).toHaveLength(count);
      expect(fresh(filter, range(count - 64, count))).toEqual([]);
      expect(fresh(filter, [count - 97])).toHaveLength(1);
    }),
    { numRuns: 30 },
  );
});

test('filters on the same memory are one', () => {
  const first = new SaltFilter(64);
  const second = new SaltFilter(64, first.key, first.memory);
  expect([first.add(saltNumber(1)), second.add(saltNumber(1))]).toEqual([true, false]);
});

test('the journal is written unasked, and brings back the newest salts after its ring has wrapped', async () => {
  const path = join(tempFolder(), 'history');
  const journal = await SaltJournal.open(path, 64, memoryLog());
  onTestFinished(() => journal.close());
  fresh(journal.filter, range(0, 150));
  await eventually(() => expect(readFileSync(path).readUInt32LE(24)).toBe(150));
  expect(readFileSync(path)).toHaveLength(32 + 64 * 8);

  const log = memoryLog();
  const reopened = await SaltJournal.open(path, 64, log);
  expect(fresh(reopened.filter, range(86, 151))).toEqual([150]);
  expect(log.lines).toEqual([]);
  await reopened.close();
});

test('a damaged journal is reported, and what is left of it counts', async () => {
  const path = join(tempFolder(), 'history');
  const journal = await SaltJournal.open(path, 64, memoryLog());
  fresh(journal.filter, range(0, 10));
  await journal.close();

  const log = memoryLog();
  truncateSync(path, 32 + 8 * 8);
  const cut = await SaltJournal.open(path, 64, log);
  expect(fresh(cut.filter, range(0, 10))).toEqual([8, 9]);
  await cut.close();
  writeFileSync(path, 'something else');
  await (await SaltJournal.open(path, 64, log)).close();
  expect(log.lines).toMatchObject([{ salts: 2 }, { message: expect.stringContaining('damaged') }]);
});

test('the replay window agrees with a set', () => {
  const steps = fc.array(fc.oneof(fc.integer({ min: -20, max: 20 }), fc.integer({ min: -1100, max: 2100 })), {
    maxLength: 200,
  });
  fc.assert(
    fc.property(fc.constantFrom(0, 2 ** 32 - 50), steps, (start, moves) => {
      const [window, seen] = [new ReplayWindow(), new Set()];
      let [packet, highest] = [start, -1];
      for (const move of moves) {
        packet = Math.max(0, packet + move);
        expect(window.accept(packet)).toBe(!seen.has(packet) && packet > highest - WINDOW_PACKETS);
        seen.add(packet);
        highest = Math.max(highest, packet);
      }
    }),
  );
  expect(new ReplayWindow().accept(2 ** 63)).toBe(false);
});

test('the exact table refuses rather than forgets, and one owner cannot fill it', () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => vi.useRealTimers());
  const table = new RecentTable({ periodMs: 1000, most: 3, mostForAnOwner: 2, valueWords: 2 });
  const idOf = (name) => Int32Array.of(7, 0, 0, name.charCodeAt(0));
  function within(use) {
    table.enter();
    const at = use();
    table.leave();
    return at !== 0;
  }
  const add = (owner, id) => within(() => table.add(idOf(owner), idOf(id)));
  const has = (id) => within(() => table.find(idOf(id)));
  expect(['a', 'b', 'c'].map((id) => add('greedy', id))).toEqual([true, true, false]);
  expect(['d', 'e'].map((id) => add('other', id))).toEqual([true, false]);
  vi.setSystemTime(Date.now() + 1000);
  expect([has('a'), add('greedy', 'c')]).toEqual([true, true]);
  vi.setSystemTime(Date.now() + 1000);
  expect([has('a'), has('b')]).toEqual([true, false]);
});
