import { UsageError } from './errors.ts';

type Units = Record<string, number>;

const MILLISECONDS: Units = { ms: 1, s: 1e3, m: 60e3, h: 3600e3, d: 86_400e3, w: 604_800e3 };
const BYTES: Units = {
  '': 1,
  B: 1,
  kB: 1e3,
  KB: 1e3,
  MB: 1e6,
  GB: 1e9,
  TB: 1e12,
  KiB: 2 ** 10,
  MiB: 2 ** 20,
  GiB: 2 ** 30,
  TiB: 2 ** 40,
};
const BITS: Units = { bit: 1, kbit: 1e3, Kbit: 1e3, mbit: 1e6, Mbit: 1e6, gbit: 1e9, Gbit: 1e9 };
const BYTES_A_SECOND: Units = Object.fromEntries([
  ...Object.entries(BYTES).flatMap(([unit, bytes]) => (unit ? [[`${unit}/s`, bytes]] : [])),
  ...Object.entries(BITS).flatMap(([unit, bits]) => [unit, `${unit}/s`].map((name) => [name, bits / 8])),
]);

function measure(text: string, units: Units, kind: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?([a-z/]*)$/i.exec(text.trim()) ?? [];
  const factor = Object.hasOwn(units, unit) ? units[unit] : undefined;
  if (amount === undefined || factor === undefined) throw new UsageError(`"${text}" is not ${kind}`);
  const value = Number(amount) * factor;
  if (value === Infinity) throw new UsageError(`"${text}" is too large`);
  return value;
}

/** Milliseconds. */
export function parseDuration(text: string): number {
  return measure(text, MILLISECONDS, 'a time: write it with a unit, as in 500ms, 90s, 5m, 2h or 30d');
}

/** Bytes. */
export function parseSize(size: string | number): number {
  return Math.round(measure(String(size), BYTES, 'a size: write it as in 500kB, 10MB or 2GiB'));
}

/** Bytes a second. */
export function parseRate(text: string): number {
  const rate = measure(text, BYTES_A_SECOND, 'a rate: write it as in 16mbit or 2MB/s');
  if (rate === 0) throw new UsageError(`"${text}" is no rate at all`);
  return rate;
}
