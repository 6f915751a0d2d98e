// From traces to what the report says of one shape.
import type { Shape } from '../shaping/shape.ts';
import { bytesOf, going, mean, slices } from './features.ts';
import type { Leak, Packet, Score, ShapeResult, SizeCounts, Trace, Volume } from './report.ts';
import { bitsLearnt, score } from './score.ts';

export const CONTROL = 'none';
/** Of one shape. They are all in memory together. */
export const MAX_PACKETS = 6_000_000;
const LEAST_CONTROL_ACCURACY = 0.9;
const SIZE_STEPS = 64;
const VOLUME_BINS = 40;

export type Progress = (stage: string, done: number, total: number) => void;

/** What holds for every audit. */
export const LIMITS = [
  'A score at chance shows that this classifier found nothing in this many visits. A stronger one, or a longer watch, may.',
  'It chooses among a few known pages, one at a time. That says little of how a page is picked out from the whole web.',
  'It does not ask whether the tunnel itself can be noticed. A steady flow is easy to notice, and its start and end show.',
  'It does not cover an observer who delays or drops packets, or who also watches the far side of the server.',
];

function countSizes(traces: readonly Trace[], direction: Packet['direction']): SizeCounts {
  const exact = new Map<number, number>();
  for (const { packets } of traces) {
    for (const { size } of going(direction, packets)) exact.set(size, (exact.get(size) ?? 0) + 1);
  }
  const sizes = [...exact.keys()].sort((one, other) => one - other);
  const step = sizes.length > SIZE_STEPS ? Math.ceil((sizes.at(-1) as number) / SIZE_STEPS) : 1;
  const rounded = new Map<number, number>();
  for (const size of sizes) {
    const top = Math.ceil(size / step) * step;
    rounded.set(top, (rounded.get(top) ?? 0) + (exact.get(size) as number));
  }
  return [...rounded].map(([size, count]) => ({ size, count }));
}

function volumeOf(traces: readonly Trace[], labels: readonly string[], windowMs: number): Volume {
  const bins = (label: string, direction: Packet['direction']): number[] => {
    const visits = traces
      .filter((trace) => trace.label === label)
      .map(({ packets }) => slices(going(direction, packets), windowMs, VOLUME_BINS).map(bytesOf));
    return Array.from({ length: VOLUME_BINS }, (_, bin) => Math.round(mean(visits.map((visit) => visit[bin] ?? 0))));
  };
  return {
    binMs: windowMs / VOLUME_BINS,
    pages: labels.map((label) => ({ label, up: bins(label, 'up'), down: bins(label, 'down') })),
  };
}

/** Labels are listed in the order in which they first appear in `traces`. */
export function examine(name: string, traces: readonly Trace[], windowMs: number): ShapeResult {
  const bySize = score(traces, windowMs, 'sizes');
  return {
    name,
    bySize,
    withTiming: score(traces, windowMs, 'sizes and timing'),
    sizes: { up: countSizes(traces, 'up'), down: countSizes(traces, 'down') },
    volume: volumeOf(traces, bySize.labels, windowMs),
  };
}

export const isSoundControl = ({ bySize, withTiming }: ShapeResult): boolean =>
  Math.min(bySize.accuracy, withTiming.accuracy) > LEAST_CONTROL_ACCURACY;

export const beatsChance = ({ interval, chance }: Score): boolean => interval[0] > chance;

export function leakOf({ up, down, epochMs }: Shape, { bySize, withTiming }: ShapeResult, windowMs: number): Leak {
  const [upBits, downBits] = [Math.log2(up.rates.length), Math.log2(down.rates.length)];
  return {
    measuredBits: Math.max(bitsLearnt(bySize), bitsLearnt(withTiming)),
    boundBitsPerEpoch: Math.max(upBits, downBits),
    epochMs,
    windowMs,
    // A visit starts at rest, so only the boundaries inside its window can tell of it.
    boundBits: (upBits + downBits) * Math.ceil(windowMs / epochMs),
    pageBits: Math.log2(bySize.labels.length),
  };
}
