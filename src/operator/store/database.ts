// All that the store asks of a database. The SQL above it is what SQLite and PostgreSQL have in common.
import type { Store } from './store.ts';

/** No blobs: text and whole numbers mean the same to every driver. */
export type Value = string | number;

/** Parameters are written `?`, a character that appears nowhere else in a statement. */
export interface Reader {
  query<Row>(sql: string, values?: readonly Value[]): Promise<Row[]>;
}

export interface Writer extends Reader {
  /** Resolves with the number of rows changed. */
  run(sql: string, values?: readonly Value[]): Promise<number>;
}

export interface Database extends Reader, Pick<Store, 'broadcast' | 'listen'> {
  /** Names it in messages, and holds no secret. */
  readonly name: string;
  /** Ends a CREATE TABLE whose rows are best kept in the order of their primary key. */
  readonly clustered: string;
  /** SQL for its time in whole milliseconds since 1970. A database on this machine needs none. */
  readonly clock?: string;
  /** Statements of its own, to run once the tables are made. */
  readonly routines?: readonly string[];
  /** Its own way, in place of the one in usage.ts. */
  readonly addUsage?: Store['addUsage'];
  /** Changes with each new connection, if that may have reached another copy of the data. */
  era?(): number;
  /** One at a time among all processes, so `work` may look and then write. On disk once it resolves. */
  transaction<T>(work: (writer: Writer) => Promise<T>, options?: { isLong?: boolean }): Promise<T>;
  /** For writes that each stand alone, and so need not hold up other machines. */
  apart<T>(work: (writer: Writer) => Promise<T>): Promise<T>;
  /** Reads as of one moment, and holds up no writer. One that `isLong` holds up no reader either. */
  snapshot<T>(work: (reader: Reader) => Promise<T>, options?: { isLong?: boolean }): Promise<T>;
  /** Calls every watcher of every process. */
  announce(): void;
  /** May call back without cause. Returns how to stop. */
  watch(onChange: () => void): () => void;
  close(): Promise<void>;
}

const ROWS_PER_INSERT = 128;

const placeholders = (count: number): string => `(${Array(count).fill('?').join()})`;

/** Runs `read` on a list at a time, each padded to a power of two, so that there are few different statements. */
export async function inLists(
  ids: readonly string[],
  most: number,
  read: (list: string, ids: string[]) => Promise<unknown>,
): Promise<void> {
  for (let at = 0; at < ids.length; at += most) {
    const some = ids.slice(at, at + most);
    const size = 2 ** Math.ceil(Math.log2(some.length));
    await read(placeholders(size), some.concat(Array(size - some.length).fill('')));
  }
}

/** Uses two statements only, however many the rows, since drivers keep each one prepared. */
export async function insertAll(writer: Writer, table: string, rows: Iterable<readonly Value[]>): Promise<void> {
  let waiting: (readonly Value[])[] = [];
  let many: string | undefined;
  for (const row of rows) {
    if (waiting.push(row) < ROWS_PER_INSERT) continue;
    many ??= `INSERT INTO ${table} VALUES ${Array(ROWS_PER_INSERT).fill(placeholders(row.length)).join()}`;
    await writer.run(many, ([] as Value[]).concat(...waiting));
    waiting = [];
  }
  for (const row of waiting) await writer.run(`INSERT INTO ${table} VALUES ${placeholders(row.length)}`, row);
}

/** For a statement that selects `body`, the column where a record is kept whole, as JSON. */
export async function records<T>(reader: Reader, sql: string, values?: readonly Value[]): Promise<T[]> {
  return (await reader.query<{ body: string }>(sql, values)).map(({ body }) => JSON.parse(body));
}

export async function record<T>(reader: Reader, sql: string, values?: readonly Value[]): Promise<T | undefined> {
  return (await records<T>(reader, sql, values))[0];
}

/** For a statement that selects `n`. Without a row, 0. */
export async function numberOf(reader: Reader, sql: string, values?: readonly Value[]): Promise<number> {
  return (await reader.query<{ n: number | null }>(sql, values))[0]?.n ?? 0;
}

/** The values of `LIMIT ? OFFSET ?`. */
export function pageOf({ limit = Infinity, offset = 0 }: { limit?: number; offset?: number }): number[] {
  return [limit, offset].map((count) => Math.min(Math.max(Math.trunc(count) || 0, 0), 2 ** 31 - 1));
}
