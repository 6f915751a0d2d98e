// From the recording point's reads to the packets that an observer of a real path would have seen. A read joins all
// that came since the last one, and the recorder is late more often when the machine is busy. Taken as they are, reads
// would therefore show the load whatever the shape did.
import type { Shape } from '../shaping/shape.ts';
import { DIRECTIONS, sum } from './features.ts';
import type { Read } from './recorder.ts';
import type { Packet } from './report.ts';

/** The TCP payload of a full Ethernet frame, with timestamps. */
const SEGMENT_BYTES = 1448;

/** The cells of `pattern` from `start` on, if they make exactly `bytes`. */
function cellsIn(bytes: number, pattern: readonly number[], start: number): number[] | undefined {
  const cells: number[] = [];
  for (let left = bytes; left > 0; left -= cells.at(-1) as number) {
    cells.push(pattern[(start + cells.length) % pattern.length] as number);
  }
  return sum(cells) === bytes ? cells : undefined;
}

function segmentsOf(bytes: number): number[] {
  const length = Math.ceil(bytes / SEGMENT_BYTES);
  return Array.from({ length }, (_, index) => Math.min(SEGMENT_BYTES, bytes - index * SEGMENT_BYTES));
}

/** A read that is no whole number of cells is cut as TCP would cut it, so a size off the pattern stays in sight. */
function separate(reads: readonly Read[], direction: Packet['direction'], pattern: readonly number[]): Packet[] {
  let position = 0;
  return reads.flatMap(({ size: bytes, time, after }, index) => {
    for (let skipped = 0; skipped < pattern.length; skipped++) {
      const cells = cellsIn(bytes, pattern, position + skipped);
      if (!cells) continue;
      position = (position + skipped + cells.length) % pattern.length;
      // Only the last cell's time is known. The others are spread evenly, but never to before the socket was last seen
      // empty: so a sender that stalls and catches up still shows, and a recorder that does so does not.
      const step = (time - (reads[index - 1]?.time ?? time)) / cells.length;
      const earliest = Math.min(after, time);
      return cells.map((size, at) => ({
        time: Math.max(earliest, time - (cells.length - 1 - at) * step),
        size,
        direction,
      }));
    }
    return segmentsOf(bytes).map((size) => ({ time, size, direction }));
  });
}

/** In order of time. */
export function packetsOf(reads: Record<Packet['direction'], readonly Read[]>, shape: Shape | undefined): Packet[] {
  return DIRECTIONS.flatMap((direction) =>
    separate(reads[direction], direction, shape && shape.mode !== 'pad' ? shape[direction].sizes : []),
  ).sort((one, other) => one.time - other.time);
}

function firstFrom(packets: readonly Packet[], time: number): number {
  let [low, high] = [0, packets.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((packets[middle] as Packet).time < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** What falls in the `lengthMs` from `start`, with times counted from there. */
export function windowOf(packets: readonly Packet[], start: number, lengthMs: number): Packet[] {
  return packets
    .slice(firstFrom(packets, start), firstFrom(packets, start + lengthMs))
    .map(({ time, size, direction }) => ({ time: time - start, size, direction }));
}
