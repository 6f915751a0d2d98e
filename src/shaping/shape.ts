// What a session looks like on the wire.
import { UsageError } from '../base/errors.ts';
import { parseRate } from '../base/units.ts';

export const MODES = ['pad', 'constant', 'adaptive'] as const;
export type Mode = (typeof MODES)[number];

export interface Direction {
  /** Of the TCP or UDP payload, with every layer of ours counted in. */
  readonly sizes: readonly number[];
  /** Bytes a second, ascending: none for `pad`, one for `constant`, a ladder for `adaptive`. */
  readonly rates: readonly number[];
}

export interface Shape {
  readonly mode: Mode;
  readonly up: Direction;
  readonly down: Direction;
  /** `adaptive`: the rate changes only this often, and comes down only after `holdEpochs` with little to send. */
  readonly epochMs: number;
  readonly holdEpochs: number;
  /** `pad`: this many flights after a stream opens get random sizes and up to `extraCells` more cells. */
  readonly openingFlights: number;
  readonly extraCells: number;
}

export const BOUNDS = {
  /** The least holds the longest opening with a cell in it. */
  size: [200, 9000],
  sizes: [1, 64],
  rate: [2000, 500_000_000],
  rates: [2, 16],
  epochMs: [50, 60_000],
  holdEpochs: [1, 255],
  openingFlights: [0, 255],
  extraCells: [0, 64],
} as const;
const MAX_CELLS_A_SECOND = 400_000;

export const DEFAULTS = { epochMs: 200, holdEpochs: 3, openingFlights: 6, extraCells: 4 } as const;
/** Fits one packet on a path of 1,480 bytes, over IPv6 and with TCP timestamps. */
export const PACED_SIZES = [1400];
export const PAD_SIZES = [300, 600, 1000, 1400];
export const DEFAULT_LADDER = ['500kbit', '3mbit', '16mbit'].map(parseRate);

function requireWithin(what: string, value: number, [least, most]: readonly [number, number]): void {
  if (!Number.isInteger(value) || value < least || value > most) {
    throw new UsageError(`${what} has to be from ${least} to ${most}, not ${value}`);
  }
}

export const meanSize = ({ sizes }: Direction): number => sizes.reduce((sum, size) => sum + size) / sizes.length;
export const topRate = ({ rates }: Direction): number => rates.at(-1) ?? 0;

function checkDirection(mode: Mode, direction: Direction): void {
  const { sizes, rates } = direction;
  requireWithin('the number of sizes', sizes.length, BOUNDS.sizes);
  for (const size of sizes) requireWithin('a size', size, BOUNDS.size);
  requireWithin(
    `the number of rates for ${mode}`,
    rates.length,
    mode === 'adaptive' ? BOUNDS.rates : mode === 'pad' ? [0, 0] : [1, 1],
  );
  for (const [index, rate] of rates.entries()) {
    requireWithin('a rate, in bytes a second,', rate, BOUNDS.rate);
    if (rate <= (rates[index - 1] ?? 0)) throw new UsageError('the rates of a ladder have to ascend');
  }
  if (topRate(direction) / meanSize(direction) > MAX_CELLS_A_SECOND) {
    throw new UsageError(`that rate needs larger sizes: at most ${MAX_CELLS_A_SECOND} cells can leave in a second`);
  }
}

/** Throws a UsageError for a shape that cannot be sent. */
export function checkShape(shape: Shape): Shape {
  checkDirection(shape.mode, shape.up);
  checkDirection(shape.mode, shape.down);
  for (const key of ['epochMs', 'holdEpochs', 'openingFlights', 'extraCells'] as const)
    requireWithin(key, shape[key], BOUNDS[key]);
  return shape;
}

/** Whether `text` is meant as a built-in shape. Anything else is the path of a profile. */
export function namesBuiltInShape(text: string): boolean {
  return /^(pad|constant|adaptive)(:|$)/.test(text);
}

/** Reads `pad`, `adaptive`, `constant:RATE` or `constant:UP/DOWN`. */
export function parseShape(text: string): Shape {
  if (text === 'pad' || text === 'adaptive') {
    const each = text === 'pad' ? { sizes: PAD_SIZES, rates: [] } : { sizes: PACED_SIZES, rates: DEFAULT_LADDER };
    return { mode: text, up: each, down: each, ...DEFAULTS };
  }
  // A rate such as 2MB/s has a slash of its own.
  const [up, down = up, ...more] = /^constant:(.+)/.exec(text)?.[1]?.split(/\/(?=\d)/) ?? [];
  if (up === undefined || down === undefined || more.length > 0) {
    throw new UsageError('a shape is pad, adaptive, constant:16mbit or constant:1mbit/16mbit');
  }
  const at = (rate: string): Direction => ({ sizes: PACED_SIZES, rates: [Math.round(parseRate(rate))] });
  return checkShape({ mode: 'constant', up: at(up), down: at(down), ...DEFAULTS });
}

const GB_A_DAY = 86_400 / 1e9;

/** What a shape sends even when it has nothing to carry, and at most. */
export function describeCost({ mode, up, down }: Shape): string {
  if (mode === 'pad') return 'nothing while idle';
  const daily = ({ rates }: Direction): string =>
    [...new Set([rates[0], rates.at(-1)])].map((rate = 0) => Number((rate * GB_A_DAY).toPrecision(3))).join(' to ');
  return `${daily(up)} GB a day up and ${daily(down)} GB a day down`;
}
