// Profiles of one's own: fitted to a capture, or drawn at random.
import { randomInt } from 'node:crypto';
import { UsageError } from '../base/errors.ts';
import { CHUNK_OVERHEAD_BYTES } from '../protocols/shadowsocks/chunks.ts';
import { CELL_HEADER_BYTES } from '../shaping/cells.ts';
import { FRAME_HEADER_BYTES } from '../shaping/frames.ts';
import { BOUNDS, checkShape, DEFAULTS, type Direction, PACED_SIZES, type Shape } from '../shaping/shape.ts';
import type { Packet } from './report.ts';

const CELL_OVERHEAD_BYTES = CHUNK_OVERHEAD_BYTES + CELL_HEADER_BYTES;
const [SMALLEST] = BOUNDS.size;
const LARGEST = Math.max(...PACED_SIZES);
/** A larger packet in a capture is several that the network card was left to split, or had joined. */
const MAX_SEGMENT_BYTES = 1460;

/** Without a rate, the fit takes the lowest of these at which 95% of packets wait no longer than this. */
const TARGET_DELAY_MS = 100;
/** From 20kbit to 600mbit, at which the smallest cells can still be sent. */
const RATES = [10, 100, 1e3, 1e4, 1e5]
  .flatMap((kbit) => [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8].map((step) => Math.round(kbit * step * 125)))
  .slice(3, -1);

export interface Prediction {
  readonly packets: number;
  readonly payloadBytes: number;
  readonly wireBytes: number;
  /** How long a packet waits until the slot that takes its last byte. */
  readonly delayMs: { readonly median: number; readonly p95: number; readonly most: number };
}

export interface Fit {
  readonly shape: Shape;
  readonly up: Prediction;
  readonly down: Prediction;
}

/** By nearest rank: the smallest value that `part` in `whole` of them do not exceed. */
const percentile = (sorted: Float64Array, part: number, whole: number): number =>
  sorted[Math.ceil((sorted.length * part) / whole) - 1] ?? 0;

/** ditto's rule: size i of L is the 100 (i + 1) / L percentile of what the packets need, our headers included. */
export function fitSizes(packets: readonly Packet[], length: number): number[] {
  const counts = new Float64Array(LARGEST + 1);
  let total = 0;
  function add(size: number, count: number): void {
    const needed = Math.min(Math.max(size + FRAME_HEADER_BYTES + CELL_OVERHEAD_BYTES, SMALLEST), LARGEST);
    counts[needed] = (counts[needed] as number) + count;
    total += count;
  }
  for (const { size } of packets) {
    add(MAX_SEGMENT_BYTES, Math.floor(size / MAX_SEGMENT_BYTES));
    if (size % MAX_SEGMENT_BYTES > 0) add(size % MAX_SEGMENT_BYTES, 1);
  }
  let [size, seen]: [number, number] = [SMALLEST, counts[SMALLEST] as number];
  return Array.from({ length }, (_, index) => {
    while (seen * length < total * (index + 1)) seen += counts[++size] as number;
    return size;
  });
}

/**
 * Sends `packets` in order through the slots of a constant shape, which runs for at least `durationMs`. As in a session,
 * and unlike in ditto, packets share and span slots. The arithmetic skips idle slots, of which there may be billions.
 */
export function simulate(
  packets: readonly Packet[],
  sizes: readonly number[],
  rate: number,
  durationMs: number,
): Prediction {
  const onWire = new Pattern(sizes);
  const room = new Pattern(sizes.map((size) => size - CELL_OVERHEAD_BYTES));
  const bytesPerMs = rate / 1000;
  const delays = new Float64Array(packets.length);
  let [filled, payloadBytes] = [0, 0];
  for (const [index, { time, size }] of packets.entries()) {
    filled = Math.max(filled, room.before(onWire.slotsFor(time * bytesPerMs))) + FRAME_HEADER_BYTES + size;
    delays[index] = Math.max(onWire.before(room.slotsFor(filled) - 1) / bytesPerMs - time, 0);
    payloadBytes += size;
  }
  delays.sort();
  return {
    packets: packets.length,
    payloadBytes,
    wireBytes: onWire.before(Math.max(room.slotsFor(filled), onWire.slotsFor(durationMs * bytesPerMs))),
    delayMs: { median: percentile(delays, 1, 2), p95: percentile(delays, 95, 100), most: percentile(delays, 1, 1) },
  };
}

/** Sizes that repeat for ever. */
class Pattern {
  private readonly starts = [0];
  private readonly length: number;
  private readonly period: number;

  constructor(sizes: readonly number[]) {
    for (const size of sizes) this.starts.push((this.starts.at(-1) as number) + size);
    this.length = sizes.length;
    this.period = this.starts.at(-1) as number;
  }

  /** The bytes in the slots before `slot`. */
  before(slot: number): number {
    return Math.floor(slot / this.length) * this.period + (this.starts[slot % this.length] as number);
  }

  /** The fewest slots that hold `bytes`. */
  slotsFor(bytes: number): number {
    const rest = bytes % this.period;
    return Math.floor(bytes / this.period) * this.length + this.starts.findIndex((start) => start >= rest);
  }
}

/** `length` is that of the pattern. The rates are those of `given`, if there is one. */
export function fitShape(packets: readonly Packet[], length: number, given?: Shape): Fit {
  const durationMs = packets.at(-1)?.time ?? 0;
  function fitWay(way: 'up' | 'down'): [Direction, Prediction] {
    const own = packets.filter(({ direction }) => direction === way);
    if (own.length === 0) throw new UsageError(`the capture has no payload going ${way}: record both directions`);
    const sizes = fitSizes(own, length);
    const at = (rate: number): Prediction => simulate(own, sizes, rate, durationMs);
    const rate = given?.[way].rates[0] ?? lowestRate((each) => at(each).delayMs.p95 <= TARGET_DELAY_MS);
    return [{ sizes, rates: [rate] }, at(rate)];
  }
  const [[up, upward], [down, downward]] = [fitWay('up'), fitWay('down')];
  return { shape: checkShape({ mode: 'constant', up, down, ...DEFAULTS }), up: upward, down: downward };
}

/** By bisection. The highest, if none will do. */
function lowestRate(willDo: (rate: number) => boolean): number {
  let [low, high] = [0, RATES.length - 1];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (willDo(RATES[middle] as number)) high = middle;
    else low = middle + 1;
  }
  return RATES[low] as number;
}

/** The same mode and rates, so the same cost a day, with other sizes. */
export function randomizeShape(shape: Shape): Shape {
  function draw({ rates }: Direction): Direction {
    // Small cells suit `pad`, which picks among them. In a pattern they would only waste room on headers.
    const least = shape.mode === 'pad' ? SMALLEST : LARGEST / 2;
    const sizes = Array.from({ length: randomInt(3, 8) }, () => randomInt(least, LARGEST + 1));
    sizes.splice(randomInt(sizes.length + 1), 0, randomInt(LARGEST - 200, LARGEST + 1));
    return { sizes, rates };
  }
  return checkShape({ ...shape, up: draw(shape.up), down: draw(shape.down) });
}
