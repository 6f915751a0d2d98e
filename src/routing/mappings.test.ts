import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Counters } from '../base/counters.ts';
import { MappingTable } from './mappings.ts';

const [GAME, DNS] = [
  { host: '198.51.100.1', port: 7 },
  { host: '198.51.100.1', port: 53 },
];
const BYTES = Buffer.from('x');

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

function setUp(limits = {}) {
  const table = new MappingTable(new Counters(), { timeoutMs: 300_000, most: 100, mostForAnOwner: 40, ...limits });
  function open(owner, target) {
    const conn = {
      isOpen: true,
      send: () => true,
      close: () => (conn.isOpen = false),
      attach: (to) => (conn.handler = to),
    };
    const mapping = table.open(owner, { reply: () => true }, conn, () => {});
    mapping.send(BYTES, target);
    return Object.assign(conn, { mapping, answer: (from) => conn.handler.onPacket(BYTES, from) });
  }
  return { table, open };
}

test('traffic either way refreshes a mapping, and silence ends it', () => {
  const { open } = setUp();
  const [sends, receives, silent] = [open('a', GAME), open('a', GAME), open('a', GAME)];
  vi.advanceTimersByTime(299_000);
  expect(silent.isOpen).toBe(true);
  sends.mapping.send(BYTES, GAME);
  receives.answer(GAME);
  vi.advanceTimersByTime(10_000);
  expect([sends, receives, silent].map(({ isOpen }) => isOpen)).toEqual([true, true, false]);
  vi.advanceTimersByTime(300_000);
  expect([sends.isOpen, vi.getTimerCount()]).toEqual([false, 0]);
});

test('a DNS-only mapping ends with its last answer, or soon without one', () => {
  const { open } = setUp();
  const [twice, unanswered, mixed] = [open('a', DNS), open('a', DNS), open('a', DNS)];
  twice.mapping.send(BYTES, DNS);
  mixed.mapping.send(BYTES, GAME);
  for (const conn of [twice, mixed]) conn.answer(DNS);
  expect(twice.isOpen).toBe(true);
  twice.answer(DNS);
  expect([twice, unanswered, mixed].map(({ isOpen }) => isOpen)).toEqual([false, true, true]);
  vi.advanceTimersByTime(19_000);
  expect([unanswered.isOpen, mixed.isOpen]).toEqual([false, true]);
});

test('5,000 queries from new ports stay within the share of their key, and within the whole', () => {
  const { table, open } = setUp();
  const bystander = open('other', GAME);
  for (let i = 0; i < 5000; i++) open('busy', DNS);
  expect([table.size, bystander.isOpen]).toEqual([41, true]);
  vi.advanceTimersByTime(1000);
  bystander.answer(GAME);
  for (let i = 0; i < 99; i++) open(`key ${i}`, DNS);
  expect([table.size, bystander.isOpen]).toEqual([100, true]);
});
