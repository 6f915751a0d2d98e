// The shapes that a link can have, and the times that follow from one.
import { UsageError } from '../../base/errors.ts';
import { type Direction, type Shape, topRate } from '../shape.ts';

/** How often a hello, a challenge or a welcome is repeated. */
export const TICK_MS = 250;
const SILENCE_MS = 5000;
const SILENT_SLOTS = 4;
/** Chaff is sealed a few slots ahead, and its timestamp has to be fresh when it arrives. */
const MOST_SLOT_MS = 1000;

export const sizeAt = ({ sizes }: Direction, slot: number): number => sizes[slot % sizes.length] as number;
export const msFor = (direction: Direction, bytes: number): number => (1000 * bytes) / topRate(direction);
const longestSlotMs = (direction: Direction): number => msFor(direction, Math.max(...direction.sizes));

/** An end stops sending when it has had no sign of the other for this long. */
export const silenceMs = ({ up, down }: Shape): number =>
  SILENCE_MS + SILENT_SLOTS * (longestSlotMs(up) + longestSlotMs(down));

export function checkLinkShape(shape: Shape | undefined): Shape {
  if (shape?.mode !== 'constant') {
    throw new UsageError('a datagram link takes a constant shape, such as constant:2mbit, or a profile of that mode');
  }
  if (Math.max(longestSlotMs(shape.up), longestSlotMs(shape.down)) > MOST_SLOT_MS) {
    throw new UsageError('a datagram link sends at least one packet a second: raise the rate, or lower the sizes');
  }
  return shape;
}
