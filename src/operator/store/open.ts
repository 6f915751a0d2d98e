import * as fs from 'node:fs';
import { join } from 'node:path';
import { codeOf, messageOf, UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { numberOf } from './database.ts';
import { parsePostgresUrl } from './postgres-url.ts';
import { openSqlStore } from './sql-store.ts';
import { openSqlite } from './sqlite.ts';
import type { Store } from './store.ts';

/** SQLite gives its -wal and -shm files this one's mode and, when run by root, its owner. */
function createPrivate(path: string, folder: string): void {
  fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
  const descriptor = fs.openSync(path, 'wx', 0o600);
  try {
    const { uid, gid } = fs.statSync(folder);
    if (process.geteuid?.() === 0 && uid !== 0) fs.fchownSync(descriptor, uid, gid);
  } finally {
    fs.closeSync(descriptor);
  }
}

/** By name only: closing a descriptor of the file would drop the locks that SQLite holds on it in this process. */
function closeToOthers(path: string, log: Log): void {
  for (const file of [path, `${path}-wal`, `${path}-shm`]) {
    const stats = fs.statSync(file, { throwIfNoEntry: false });
    if (!stats?.isFile() || (stats.mode & 0o077) === 0 || stats.uid !== process.geteuid?.()) continue;
    try {
      fs.chmodSync(file, 0o600);
    } catch (error) {
      log.warn('other users can read the store', { file, cause: codeOf(error) });
    }
  }
}

async function openShared(url: string, create: boolean): Promise<Store> {
  const target = parsePostgresUrl(url);
  const database = (await import('./postgres.ts')).openPostgres(target);
  try {
    if (!create && !(await numberOf(database, "SELECT count(to_regclass('migrations')) AS n"))) {
      throw new UsageError(`there is no server in ${target.name}: run "winnow serve" first, or check --database`);
    }
  } catch (error) {
    await database.close();
    throw error;
  }
  return openSqlStore(database);
}

export interface StoreOptions {
  readonly folder: string;
  /** A URL of PostgreSQL. */
  readonly database?: string;
  readonly log: Log;
  readonly create?: boolean;
}

/**
 * The store in `database`, or else the SQLite one in the folder. Unless `create` is false, makes it if there is none.
 * A failure leaves nothing open, so after an `Unreachable` it can be called again.
 */
export async function openStore({ folder, database, log, create = true }: StoreOptions): Promise<Store> {
  if (database !== undefined) return openShared(database, create);
  const path = join(folder, 'winnow.db');
  try {
    if (!fs.statSync(path, { throwIfNoEntry: false })) {
      if (!create) throw new UsageError(`there is no server in ${folder}: run "winnow serve" first, or check --data`);
      createPrivate(path, folder);
    }
    closeToOthers(path, log);
  } catch (error) {
    if (error instanceof UsageError) throw error;
    // Another process may have created it in between.
    if (codeOf(error) !== 'EEXIST') throw new Error(`cannot use ${path} (${messageOf(error)}): check --data`);
  }
  return openSqlStore(openSqlite(path));
}
