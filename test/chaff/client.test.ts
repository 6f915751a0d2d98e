import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { amongChaff, padJson, sendChaff } from '../../src/shaping/http-chaff/client.ts';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

test('pauses are exponential around the mean, and a failed decoy stops nothing', async () => {
  const [times, errors] = [[Date.now()], []];
  const send = async () => {
    times.push(Date.now());
    throw new Error('refused');
  };
  const done = sendChaff(send, { meanMs: 1000, count: 2000, onError: (error) => errors.push(error) });
  await vi.runAllTimersAsync();
  await done;
  const pauses = times.slice(1).map((time, at) => time - times[at]);
  // Both bounds are more than eight standard deviations wide.
  expect(Math.abs((times.at(-1) - times[0]) / 2000 - 1000)).toBeLessThan(200);
  expect(Math.abs(pauses.filter((ms) => ms > 1000).length / 2000 - 1 / Math.E)).toBeLessThan(0.1);
  expect(errors).toHaveLength(2000);
});

test('a signal ends it at once', async () => {
  const [stop, send] = [new AbortController(), vi.fn()];
  const done = sendChaff(send, { meanMs: 1e6, signal: stop.signal });
  stop.abort();
  await done;
  expect([send.mock.calls, vi.getTimerCount()]).toEqual([[], 0]);
});

test('a real request takes any place among the decoys, and its failure cuts none of them', async () => {
  const orders = new Set();
  for (let round = 0; round < 100; round++) {
    let order = '';
    const real = async () => {
      order += 'R';
      throw new Error('refused');
    };
    const ended = amongChaff(real, async () => (order += 'c'), { meanMs: 10, count: 2 }).catch(String);
    await vi.runAllTimersAsync();
    expect(await ended).toBe('Error: refused');
    orders.add(order);
  }
  expect(orders).toEqual(new Set(['Rcc', 'cRc', 'ccR']));
});

test('a request is padded to an exact size', () => {
  const json = padJson({ code: 'é' }, 500);
  expect([Buffer.byteLength(json), JSON.parse(json).code]).toEqual([500, 'é']);
  expect(() => padJson({ code: 'x'.repeat(500) }, 500)).toThrow(/does not fit/);
});
