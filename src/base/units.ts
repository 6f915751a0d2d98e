import { UsageError } from './errors.ts';

type Units = Record<string, number>;

const MILLISECONDS: Units = { ms: 1, s: 1e3, m: 60e3, h: 3600e3, d: 86_400e3, w: 604_800e3 };

function measure(text: string, units: Units, kind: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?([a-z/]*)$/i.exec(text.trim()) ?? [];
  const factor = Object.hasOwn(units, unit) ? units[unit] : undefined;
  if (amount === undefined || factor === undefined) throw new UsageError(`"${text}" is not ${kind}`);
  return Number(amount) * factor;
}

/** Milliseconds. */
export function parseDuration(text: string): number {
  return measure(text, MILLISECONDS, 'a time: write it with a unit, as in 500ms, 90s, 5m, 2h or 30d');
}
