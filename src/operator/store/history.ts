import type { DailyUsage } from '../model.ts';

/** Daily usage in a fraction of the memory that millions of objects would take. */
export class History implements Iterable<DailyUsage> {
  /** For each key: day, up, down, then the same for each later day. */
  readonly byKey = new Map<string, Float64Array>();

  /** Takes rows in any order, and adds up those of one key and day. */
  static of(rows: Iterable<DailyUsage>): History {
    if (rows instanceof History) return rows;
    const grouped = new Map<string, Map<number, [number, number, number]>>();
    for (const { keyId, day, up, down } of rows) {
      const days = grouped.get(keyId) ?? new Map();
      const [, upSoFar, downSoFar] = days.get(day) ?? [day, 0, 0];
      grouped.set(keyId, days.set(day, [day, upSoFar + up, downSoFar + down]));
    }
    const history = new History();
    for (const [keyId, days] of grouped) {
      history.byKey.set(keyId, Float64Array.from([...days.values()].sort(([a], [b]) => a - b).flat()));
    }
    return history;
  }

  *[Symbol.iterator](): Iterator<DailyUsage> {
    for (const [keyId, days] of this.byKey) yield* rowsOf(keyId, days);
  }
}

export function* rowsOf(keyId: string, days: Float64Array): Generator<DailyUsage> {
  for (let at = 0; at < days.length; at += 3) {
    yield { keyId, day: days[at] as number, up: days[at + 1] as number, down: days[at + 2] as number };
  }
}
