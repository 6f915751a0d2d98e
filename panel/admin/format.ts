import type { DataLimit } from '../../src/operator/model.ts';

function scaled(amount: number, units: readonly string[]): string {
  let step = 0;
  while (amount / 1000 ** step >= 999.5 && step < units.length - 1) step++;
  const value = amount / 1000 ** step;
  return `${Number(value.toFixed(step === 0 || value >= 100 ? 0 : 1))} ${units[step]}`;
}

export const size = (bytes: number): string => scaled(bytes, ['B', 'kB', 'MB', 'GB', 'TB', 'PB']);
export const rate = (bits: number): string => scaled(bits, ['bit/s', 'kbit/s', 'Mbit/s', 'Gbit/s']);
export const count = (amount: number): string => amount.toLocaleString('en');
export const date = (time: number): string => new Date(time).toLocaleDateString(undefined, { dateStyle: 'medium' });

export const moment = (time: number): string =>
  new Date(time).toLocaleString(undefined, { month: 'short', day: 'numeric', hour: 'numeric', minute: '2-digit' });

export function ago(ms: number): string {
  const units = [
    ['day', 86_400_000],
    ['hour', 3_600_000],
    ['minute', 60_000],
  ] as const;
  const [unit, each] = units.find(([, length]) => ms >= length) ?? (['second', 1000] as const);
  return ms < 5000 ? 'just now' : new Intl.RelativeTimeFormat('en').format(-Math.floor(ms / each), unit);
}

export function periodOf({ period }: DataLimit): string {
  return { rolling: 'in 30 days', monthly: 'a month', total: 'in all' }[period];
}
