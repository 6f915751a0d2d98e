import { describe, expect, test } from 'vitest';
import { parseShape } from '../shaping/shape.ts';
import { seeded } from './chance.ts';
import { sizeFeatures, timingFeatures } from './features.ts';
import { examine, isSoundControl, leakOf } from './findings.ts';
import { packetsOf, windowOf } from './packets.ts';
import { bitsLearnt, score, wilsonInterval } from './score.ts';

const WINDOW_MS = 80;
const LABELS = ['a', 'b', 'c', 'd'];

/** Cells each way, a millisecond apart with some jitter. `leak(page, slot, chance)` may change one that goes down. */
function traces(leak = (_page, _slot, _chance) => ({}), visits = 15) {
  const chance = seeded(7);
  return LABELS.flatMap((label, page) =>
    Array.from({ length: visits }, () => ({
      label,
      packets: Array.from({ length: WINDOW_MS }, (_, slot) => {
        const { size = 1400, late = 0 } = leak(page, slot, chance);
        return [
          { time: slot + 0.02 * chance(), size: 1400, direction: 'up' },
          { time: slot + 0.5 + 0.02 * chance() + late, size, direction: 'down' },
        ];
      }).flat(),
    })),
  );
}

describe('the classifier', () => {
  test('stays at chance without a leak, and so fails as a control', () => {
    const result = examine('none', traces(), WINDOW_MS);
    for (const { interval, chance, trials } of [result.bySize, result.withTiming]) {
      expect([chance, trials]).toEqual([0.25, 60]);
      expect(interval[0]).toBeLessThan(chance);
      expect(interval[1]).toBeGreaterThan(chance);
    }
    expect(isSoundControl(result)).toBe(false);
    expect(result.sizes.down).toEqual([{ size: 1400, count: 60 * WINDOW_MS }]);
    expect(result.volume.pages[0].down).toEqual(Array(40).fill(2800));
  });

  test('finds one cell that is a few bytes short', () => {
    const result = examine(
      'short',
      traces((page, slot) => (slot === 50 ? { size: 1400 - page } : {})),
      WINDOW_MS,
    );
    expect(isSoundControl(result)).toBe(true);
    const leak = leakOf(parseShape('adaptive'), result, 1000);
    expect(leak.measuredBits).toBeGreaterThan(1.7);
    expect(leak.measuredBits).toBeLessThanOrEqual(leak.pageBits);
    expect(leak.boundBits).toBeCloseTo(2 * 5 * Math.log2(3));
  });

  test.each([
    ['jitter', (chance) => 0.08 * chance()],
    ['a steady delay', () => 0.03],
  ])('finds %s that lasts while a page loads, but only with timing', (_, late) => {
    const leaky = traces((page, slot, chance) => (slot < 10 * page ? { late: late(chance) } : {}));
    expect(score(leaky, WINDOW_MS, 'sizes').accuracy).toBe(0.25);
    expect(score(leaky, WINDOW_MS, 'sizes and timing').accuracy).toBeGreaterThan(0.8);
  });
});

test('every trace has the same number of finite features', () => {
  const { packets } = traces()[0];
  for (const features of [sizeFeatures, timingFeatures]) {
    for (const few of [[], packets.slice(0, 1), packets.slice(0, 3)]) {
      expect(features(few, WINDOW_MS).filter(Number.isFinite)).toHaveLength(features(packets, WINDOW_MS).length);
    }
  }
});

test("Wilson's interval", () => {
  expect(wilsonInterval(5, 10)).toEqual([expect.closeTo(0.2366, 4), expect.closeTo(0.7634, 4)]);
  expect(wilsonInterval(0, 10)).toEqual([expect.closeTo(0, 9), expect.closeTo(0.2775, 4)]);
});

test('a few random guesses hold next to no bits', () => {
  const chance = seeded(3);
  const confusion = Array.from({ length: 8 }, () => Array(8).fill(0));
  for (const row of confusion) for (let visit = 0; visit < 6; visit++) row[Math.floor(8 * chance())]++;
  expect(bitsLearnt({ confusion })).toBeLessThan(0.2);
});

describe('reads become packets', () => {
  const shape = parseShape('constant:16mbit');
  const first = { size: 1400, time: 10, after: 9.9 };
  const seen = (read, as = shape) =>
    windowOf(packetsOf({ up: [], down: [first, read] }, as), 10, 100).map(({ time, size }) => [time, size]);

  test('a late recorder leaves no mark', () => {
    expect(seen({ size: 4200, time: 13, after: 10.1 })).toEqual([0, 1, 2, 3].map((time) => [time, 1400]));
  });

  test('a late sender does', () => {
    expect(seen({ size: 4200, time: 13, after: 12.75 })).toEqual([0, 2.75, 2.75, 3].map((time) => [time, 1400]));
  });

  test('a size off the pattern stays in sight', () => {
    expect(seen({ size: 2799, time: 12, after: 10 }).map(([, size]) => size)).toEqual([1400, 1448, 1351]);
  });

  test('a pattern of several sizes is followed', () => {
    const pattern = { ...shape, down: { ...shape.down, sizes: [300, 1400, 700] } };
    expect(seen({ size: 2400, time: 13, after: 10 }, pattern).map(([, size]) => size)).toEqual([1400, 700, 300, 1400]);
  });
});
