// What the classifier is told of a trace, in the style of k-fingerprinting (Hayes and Danezis, 2016). Each function
// gives the same number of finite values for any trace.
import type { Packet } from './report.ts';

export const DIRECTIONS = ['up', 'down'] as const;
const SLICES = 8;
const FIRST_PACKETS = 20;
const FIRST_BURSTS = 12;
const CUMULATIVE_POINTS = 16;
const SIZE_STEPS = [0, 100, 200, 400, 700, 1100, 1400, 1440, Infinity];
const QUANTILES = [0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1];

export const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);
export const mean = (values: readonly number[]): number => sum(values) / (values.length || 1);
export const bytesOf = (packets: readonly Packet[]): number => packets.reduce((total, { size }) => total + size, 0);

export const going = (direction: Packet['direction'], packets: readonly Packet[]): Packet[] =>
  packets.filter((packet) => packet.direction === direction);

/** Zeros for no values. */
export function quantiles(values: readonly number[], shares: readonly number[]): number[] {
  const sorted = Float64Array.from(values).sort();
  return shares.map((share) => sorted[Math.round(share * (sorted.length - 1))] ?? 0);
}

export const median = (values: readonly number[]): number => quantiles(values, [0.5])[0] as number;

function summary(values: readonly number[]): number[] {
  const middle = mean(values);
  return [middle, Math.sqrt(mean(values.map((value) => (value - middle) ** 2))), ...quantiles(values, QUANTILES)];
}

const firstOf = (values: readonly number[], length: number): number[] =>
  Array.from({ length }, (_, index) => values[index] ?? 0);

/** Cuts the window into `count` equal stretches of time. */
export function slices(packets: readonly Packet[], windowMs: number, count = SLICES): Packet[][] {
  const result = Array.from({ length: count }, (): Packet[] => []);
  for (const packet of packets) result[Math.floor((packet.time / windowMs) * count)]?.push(packet);
  return result;
}

const signed = ({ size, direction }: Packet): number => (direction === 'up' ? size : -size);

/** The signed bytes of each run of packets in one direction. An inner handshake shows in the first few. */
function burstsOf(packets: readonly Packet[]): number[] {
  const bursts: number[] = [];
  packets.forEach((packet, index) => {
    const goesOn = packet.direction === packets[index - 1]?.direction;
    bursts.push(signed(packet) + (goesOn ? (bursts.pop() as number) : 0));
  });
  return bursts;
}

function cumulative(packets: readonly Packet[]): number[] {
  let total = 0;
  const totals = packets.map((packet) => (total += signed(packet)));
  return Array.from(
    { length: CUMULATIVE_POINTS },
    (_, point) => totals[Math.ceil(((point + 1) / CUMULATIVE_POINTS) * totals.length) - 1] ?? 0,
  );
}

/** Sizes, their order, and the volume in each eighth of the window. */
export function sizeFeatures(packets: readonly Packet[], windowMs: number): number[] {
  const bursts = burstsOf(packets);
  const eachWay = DIRECTIONS.flatMap((direction) => {
    const own = going(direction, packets);
    const sizes = own.map(({ size }) => size);
    return [
      own.length,
      sum(sizes),
      sum(sizes) / (bytesOf(packets) || 1),
      ...summary(sizes),
      ...SIZE_STEPS.slice(1).map(
        (most, step) => sizes.filter((size) => size > (SIZE_STEPS[step] as number) && size <= most).length,
      ),
      ...summary(bursts.filter((bytes) => bytes > 0 === (direction === 'up'))),
      ...slices(own, windowMs).map(bytesOf),
    ];
  });
  return [
    ...eachWay,
    bursts.length,
    ...firstOf(bursts, FIRST_BURSTS),
    ...firstOf(packets.slice(0, FIRST_PACKETS).map(signed), FIRST_PACKETS),
    ...cumulative(packets),
  ];
}

const gapsOf = (packets: readonly Packet[]): number[] =>
  packets.slice(1).map(({ time }, index) => time - (packets[index] as Packet).time);

/** How far each gap is from the usual one. A pacer that feels the load shows it here. */
function jitterOf(packets: readonly Packet[]): number[] {
  const gaps = gapsOf(packets);
  const usual = median(gaps);
  return gaps.map((gap) => Math.abs(gap - usual));
}

/** How late each slice is on a clock that ticks once for each packet. Gaps miss a delay that lasts. */
function latenessOf(packets: readonly Packet[], windowMs: number): number[] {
  const slot = mean(gapsOf(packets));
  let ticks = 0;
  const delays = slices(packets, windowMs).map((slice) => median(slice.map(({ time }) => time - slot * ticks++)));
  return delays.map((delay) => delay - median(delays));
}

/** Gaps and jitter, over the whole window and in each eighth of it. */
export function timingFeatures(packets: readonly Packet[], windowMs: number): number[] {
  const eachWay = DIRECTIONS.flatMap((direction) => {
    const own = going(direction, packets);
    return [
      ...summary(gapsOf(own)),
      ...summary(jitterOf(own)),
      ...quantiles(
        own.map(({ time }) => time),
        [0, 0.25, 0.5, 0.75, 1],
      ),
      ...latenessOf(own, windowMs),
      ...slices(own, windowMs).flatMap((slice) => {
        const jitter = jitterOf(slice);
        return [median(gapsOf(slice)), mean(jitter), ...quantiles(jitter, [0.5, 0.9, 1])];
      }),
    ];
  });
  return [...eachWay, ...summary(gapsOf(packets))];
}
