// Usage is kept as a meter is read. `usage_totals` has each key's running total and its last day of use, and
// `usage_marks` has that total as it stood when each day of use began. So the bytes since any day are one subtraction,
// however long the history, and counting writes only to a small table. `usage_days` has the sums of all keys.
import type { DailyUsage } from '../model.ts';
import { inLists, insertAll, numberOf, type Reader, type Value, type Writer } from './database.ts';
import { History, rowsOf } from './history.ts';
import type { UsageBatch } from './store.ts';

type Bytes = { up: number; down: number };
type Day = Omit<DailyUsage, 'keyId'>;

const KEYS_PER_QUERY = 256;
/** Each comes with its whole history, and SQLite holds the thread meanwhile. */
const KEYS_PER_DUMP = 32;
const SINCE = `SELECT t.key_id, t.up - m.up AS up, t.down - m.down AS down FROM usage_totals t JOIN usage_marks m
  ON m.key_id = t.key_id AND m.day = (SELECT min(day) FROM usage_marks WHERE key_id = t.key_id AND day >= ?)`;

/** A `fromDay` may be as early or late as the caller likes. */
const asDay = (day: number): number => Math.min(Math.max(Math.ceil(day), 0), 2 ** 31 - 1);

class DaySums {
  readonly #days = new Map<number, Bytes>();

  add({ day, up, down }: Day, sign = 1): void {
    const sum = this.#days.get(day) ?? { up: 0, down: 0 };
    sum.up += sign * up;
    sum.down += sign * down;
    this.#days.set(day, sum);
  }

  async write(writer: Writer): Promise<void> {
    for (const [day, { up, down }] of this.#days) {
      await writer.run(
        `INSERT INTO usage_days VALUES (?, ?, ?) ON CONFLICT (day)
          DO UPDATE SET up = usage_days.up + excluded.up, down = usage_days.down + excluded.down`,
        [day, up, down],
      );
    }
  }
}

/** Returns false if the key is gone. */
async function count(writer: Writer, { keyId, day, up, down }: DailyUsage): Promise<boolean> {
  const add = 'UPDATE usage_totals SET up = up + ?, down = down + ?';
  if (await writer.run(`${add} WHERE key_id = ? AND day = ?`, [up, down, keyId, day])) return true;

  if (!(await numberOf(writer, 'SELECT 1 AS n FROM access_keys WHERE id = ?', [keyId]))) return false;
  await writer.run('INSERT INTO usage_totals VALUES (?, ?, 0, 0) ON CONFLICT DO NOTHING', [keyId, day]);
  // A day can arrive late: from another node, or after the clock was set back.
  const later = 'WHERE key_id = ? AND day > ?';
  const [next] = await writer.query<Day>(`SELECT * FROM usage_marks ${later} ORDER BY day LIMIT 1`, [keyId, day]);
  const [total] = (await writer.query<Day>('SELECT * FROM usage_totals WHERE key_id = ?', [keyId])) as [Day];
  const mark = next ?? total;
  await writer.run('INSERT INTO usage_marks VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING', [
    keyId,
    day,
    mark.up,
    mark.down,
  ]);
  if (next) await writer.run(`UPDATE usage_marks SET up = up + ?, down = down + ? ${later}`, [up, down, keyId, day]);
  await writer.run(`${add}, day = ? WHERE key_id = ?`, [up, down, Math.max(day, total.day), keyId]);
  return true;
}

export function usageSequence(reader: Reader, node: string): Promise<number> {
  return numberOf(reader, 'SELECT sequence AS n FROM usage_batches WHERE node = ?', [node]);
}

export async function addUsage(writer: Writer, { node, sequence, rows }: UsageBatch): Promise<void> {
  if (sequence <= (await usageSequence(writer, node))) return;
  await writer.run(
    'INSERT INTO usage_batches VALUES (?, ?) ON CONFLICT (node) DO UPDATE SET sequence = excluded.sequence',
    [node, sequence],
  );
  const sums = new DaySums();
  for (const row of rows) if (row.up + row.down > 0 && (await count(writer, row))) sums.add(row);
  await sums.write(writer);
}

export async function usageByKey(
  reader: Reader,
  fromDay: number,
  ids?: readonly string[],
): Promise<Map<string, Bytes>> {
  const usage = new Map<string, Bytes>();
  async function read(where: string, values: readonly Value[]): Promise<string | undefined> {
    const rows = await reader.query<Bytes & { key_id: string }>(`${SINCE} WHERE ${where}`, [asDay(fromDay), ...values]);
    for (const { key_id, up, down } of rows) usage.set(key_id, { up, down });
    return rows[KEYS_PER_QUERY - 1]?.key_id;
  }
  if (!ids) {
    let after: string | undefined = '';
    while (after !== undefined) after = await read(`t.key_id > ? ORDER BY t.key_id LIMIT ${KEYS_PER_QUERY}`, [after]);
    return usage;
  }
  await inLists(ids, KEYS_PER_QUERY, (list, some) => read(`t.key_id IN ${list}`, some));
  return usage;
}

type Meter = Bytes & { key_id: string; marks: string | null };

/** The marks come as one text, since a driver spends far longer on a row than SQL does. */
const METERS = `SELECT key_id, up, down, (SELECT string_agg(day || ',' || up || ',' || down, ',' ORDER BY day)
  FROM usage_marks WHERE key_id = t.key_id AND day >= ?) AS marks FROM usage_totals t`;

/** As `History` keeps them. */
function daysOf(meter: Meter | undefined): Float64Array {
  if (!meter?.marks) return new Float64Array();
  const marks: number[] = JSON.parse(`[${meter.marks},0,${meter.up},${meter.down}]`);
  const days = new Float64Array(marks.length - 3);
  for (let at = 0; at < days.length; at++) {
    const mark = marks[at] as number;
    days[at] = at % 3 === 0 ? mark : (marks[at + 3] as number) - mark;
  }
  return days;
}

export async function usageByDay(reader: Reader, fromDay: number, keyId?: string): Promise<Day[]> {
  const rows =
    keyId === undefined
      ? await reader.query<Day>('SELECT * FROM usage_days WHERE day >= ? AND up + down > 0 ORDER BY day', [
          asDay(fromDay),
        ])
      : rowsOf(keyId, daysOf((await reader.query<Meter>(`${METERS} WHERE key_id = ?`, [asDay(fromDay), keyId]))[0]));
  return Array.from(rows, ({ day, up, down }) => ({ day, up, down }));
}

export async function removeUsage(writer: Writer, keyId: string): Promise<void> {
  const sums = new DaySums();
  for (const day of await usageByDay(writer, 0, keyId)) sums.add(day, -1);
  await sums.write(writer);
  await writer.run('DELETE FROM usage_marks WHERE key_id = ?', [keyId]);
  await writer.run('DELETE FROM usage_totals WHERE key_id = ?', [keyId]);
}

export async function dumpUsage(reader: Reader, keyIds: readonly string[]): Promise<History> {
  const history = new History();
  await inLists(keyIds, KEYS_PER_DUMP, async (list, some) => {
    const meters = await reader.query<Meter>(`${METERS} WHERE key_id IN ${list}`, [0, ...some]);
    const byKey = new Map(meters.map((meter) => [meter.key_id, meter]));
    for (const keyId of some) {
      const days = daysOf(byKey.get(keyId));
      if (days.length > 0) history.byKey.set(keyId, days);
    }
  });
  return history;
}

/** Into empty tables. Rows of other keys than `keyIds` are dropped. */
export async function loadUsage(writer: Writer, rows: Iterable<DailyUsage>, keyIds: readonly string[]): Promise<void> {
  const { byKey } = History.of(rows);
  const sums = new DaySums();
  const totals: Value[][] = [];
  function* marks(): Generator<Value[]> {
    // In the table's own order, which fills its pages.
    for (const keyId of keyIds.toSorted()) {
      let [day, up, down] = [0, 0, 0];
      for (const row of rowsOf(keyId, byKey.get(keyId) ?? new Float64Array())) {
        if (row.up + row.down === 0) continue;
        day = row.day;
        yield [keyId, day, up, down];
        up += row.up;
        down += row.down;
        sums.add(row);
      }
      if (up + down > 0) totals.push([keyId, day, up, down]);
    }
  }
  await insertAll(writer, 'usage_marks', marks());
  await insertAll(writer, 'usage_totals', totals);
  await sums.write(writer);
}
