// SQLite's drivers block the thread that also relays. So nothing waits inside SQLite, statements are kept short, and
// the event loop gets a turn between them.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../base/errors.ts';
import type { Database, Value, Writer } from './database.ts';
import { type Connection, loadDriver, resultCodeOf, type Statement } from './sqlite-driver.ts';

const POLL_MS = 100;
const SLICE_MS = 5;
const BUSY_PAUSE_MS = 3;
const MAX_BUSY_MS = 30_000;
const SETUP = [
  'PRAGMA journal_mode = WAL',
  'PRAGMA synchronous = FULL',
  'PRAGMA fullfsync = ON',
  'PRAGMA secure_delete = FAST',
  `PRAGMA journal_size_limit = ${8 * 2 ** 20}`,
];

const BUSY = 5;
const DAMAGED = 'is damaged, or is not a store of winnow: move it away, then use "winnow restore" with a backup';
const PROBLEMS: Record<number, string> = {
  [BUSY]: 'has been locked by another process for too long',
  8: 'cannot be written to: check the permissions of the file and its folder',
  10: 'cannot be read or written: check the disk',
  11: DAMAGED,
  13: 'cannot grow: the disk is full',
  14: 'cannot be opened: check the permissions of the file and its folder',
  26: DAMAGED,
};

/** One connection, opened on first use, and the line of those who wait for it. */
class Lane implements Writer {
  readonly #path: string;
  readonly #statements = new Map<string, Statement>();
  #connection: Connection | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #sliceStart = 0;
  #isClosed = false;

  constructor(path: string) {
    this.#path = path;
  }

  take<T>(work: () => Promise<T>): Promise<T> {
    if (this.#isClosed) return Promise.reject(new Error('the store is closed'));
    const result = this.#last.then(async () => {
      this.#sliceStart = performance.now();
      if (!this.#connection) await this.#open();
      return work();
    });
    this.#last = result.catch(() => {});
    return result;
  }

  within<T>(begin: string, work: (lane: Lane) => Promise<T>): Promise<T> {
    return this.take(async () => {
      await this.#exec(begin);
      try {
        const result = await work(this);
        await this.#exec('COMMIT');
        return result;
      } catch (error) {
        // After some errors SQLite has rolled back already.
        await this.#exec('ROLLBACK').catch(() => {});
        throw error;
      }
    });
  }

  query<Row>(sql: string, values: readonly Value[] = []): Promise<Row[]> {
    return this.#attempt(() => this.#prepared(sql).all(...values) as Row[]);
  }

  run(sql: string, values: readonly Value[] = []): Promise<number> {
    return this.#attempt(() => this.#prepared(sql).run(...values).changes);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#last;
    // libsql really closes only once its statements are collected, and until then the main file would be behind.
    if (this.#connection) await this.#exec('PRAGMA wal_checkpoint(PASSIVE)').catch(() => {});
    this.#disconnect();
  }

  #disconnect(): void {
    this.#statements.clear();
    this.#connection?.close();
    this.#connection = undefined;
  }

  async #open(): Promise<void> {
    const Driver = loadDriver();
    try {
      this.#connection = new Driver(this.#path);
    } catch (error) {
      throw new Error(`${this.#path} ${PROBLEMS[14]}`, { cause: error });
    }
    try {
      for (const sql of ['PRAGMA busy_timeout = 0', ...SETUP]) await this.#exec(sql);
    } catch (error) {
      this.#disconnect();
      throw error;
    }
  }

  #exec(sql: string): Promise<void> {
    return this.#attempt(() => (this.#connection as Connection).exec(sql));
  }

  /** The texts are the program's own, and so are few. */
  #prepared(sql: string): Statement {
    const statement = this.#statements.get(sql) ?? (this.#connection as Connection).prepare(sql);
    this.#statements.set(sql, statement);
    return statement;
  }

  async #attempt<T>(step: () => T): Promise<T> {
    const start = performance.now();
    if (start - this.#sliceStart > SLICE_MS) {
      await nextTurn();
      this.#sliceStart = performance.now();
    }
    for (;;) {
      try {
        return step();
      } catch (error) {
        const code = resultCodeOf(error);
        if (code !== BUSY || performance.now() - start > MAX_BUSY_MS) {
          throw new Error(`${this.#path} ${PROBLEMS[code] ?? `failed: ${messageOf(error)}`}`, { cause: error });
        }
      }
      await sleep(BUSY_PAUSE_MS);
    }
  }
}

export function openSqlite(path: string): Database {
  const [writing, reading, longReading] = [new Lane(path), new Lane(path), new Lane(path)];
  const watchers = new Set<() => void>();
  let timer: NodeJS.Timeout | undefined;
  let isPolling = false;
  let seen: number | undefined;

  function announce(): void {
    for (const watcher of watchers) queueMicrotask(() => watchers.has(watcher) && watcher());
  }

  /** The version moves when another connection commits: for the one that writes, that means another process. */
  async function poll(): Promise<void> {
    if (isPolling) return;
    isPolling = true;
    try {
      const [row] = await writing.take(() => writing.query<{ data_version: number }>('PRAGMA data_version'));
      if (row?.data_version !== seen) announce();
      seen = row?.data_version;
    } catch {
      // Whoever next reads or writes is told what is wrong.
    }
    isPolling = false;
  }

  return {
    name: path,
    clustered: 'WITHOUT ROWID',
    query: (sql, values) => reading.take(() => reading.query(sql, values)),
    transaction: (work) => writing.within('BEGIN IMMEDIATE', work),
    apart: (work) => writing.within('BEGIN IMMEDIATE', work),
    snapshot: (work, { isLong } = {}) => (isLong ? longReading : reading).within('BEGIN', work),
    announce,
    broadcast: async () => {},
    listen: () => () => {},
    watch(onChange) {
      const watcher = (): void => onChange();
      watchers.add(watcher);
      timer ??= setInterval(poll, POLL_MS).unref();
      return () => {
        watchers.delete(watcher);
        if (watchers.size > 0) return;
        clearInterval(timer);
        timer = undefined;
      };
    },
    async close() {
      clearInterval(timer);
      watchers.clear();
      await Promise.all([reading, longReading, writing].map((lane) => lane.close()));
    },
  };
}
