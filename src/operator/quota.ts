// How much of a data limit is used, and what follows from that.
import { DAY_MS, type DataLimit, dayOf, type Key, type Settings } from './model.ts';
import type { Store } from './store/store.ts';

const ROLLING_DAYS = 30;

export type KeyState = 'active' | 'disabled' | 'expired' | 'used-up';

export const limitOf = (key: Key, settings: Settings): DataLimit | undefined => key.dataLimit ?? settings.dataLimit;

/** A month that lacks `day` turns on its last one. */
function turnOfMonth(year: number, month: number, day: number): number {
  return Math.min(Date.UTC(year, month, day), Date.UTC(year, month + 1, 0)) / DAY_MS;
}

/** The first day that counts. Without a limit, usage is shown for the last 30 days. */
export function windowStart(limit: DataLimit | undefined, now: number): number {
  if (limit?.period === 'total') return 0;
  if (limit?.period !== 'monthly') return dayOf(now) - (ROLLING_DAYS - 1);
  const [year, month] = [new Date(now).getUTCFullYear(), new Date(now).getUTCMonth()];
  const turn = turnOfMonth(year, month, limit.day);
  return turn <= dayOf(now) ? turn : turnOfMonth(year, month - 1, limit.day);
}

/** The stored bytes that count against each key's limit, by id. */
export async function usedBytes(
  store: Store,
  keys: readonly Key[],
  settings: Settings,
  now: number,
): Promise<Map<string, number>> {
  const byFirstDay = new Map<number, Key[]>();
  for (const key of keys) {
    // A reset under a clock that ran ahead would leave all days until then uncounted. Nodes may differ by a midnight.
    const resetDay = key.reset && key.reset.day <= dayOf(now) + 1 ? key.reset.day : 0;
    const first = Math.max(windowStart(limitOf(key, settings), now), resetDay);
    if (!byFirstDay.get(first)?.push(key)) byFirstDay.set(first, [key]);
  }
  const used = new Map<string, number>();
  for (const [first, alike] of byFirstDay) {
    const usage = await store.usageByKey(
      first,
      alike.map(({ id }) => id),
    );
    for (const { id, reset } of alike) {
      const { up = 0, down = 0 } = usage.get(id) ?? {};
      used.set(id, Math.max(0, up + down - (reset?.day === first ? reset.bytes : 0)));
    }
  }
  return used;
}

export function stateOf(key: Key, used: number, settings: Settings, now: number): KeyState {
  if (key.disabled) return 'disabled';
  if (now >= (key.expiresAt ?? Infinity)) return 'expired';
  return used >= (limitOf(key, settings)?.bytes ?? Infinity) ? 'used-up' : 'active';
}
