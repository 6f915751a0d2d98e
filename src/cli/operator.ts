// For the commands that manage a server's data, whether or not it is running.
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { openLog } from '../base/logger.ts';
import type { Operator } from '../operator/operator.ts';
import { parsePostgresUrl } from '../operator/store/postgres-url.ts';
import type { Store } from '../operator/store/store.ts';
import { acceptDatabase, type DatabaseFlags, readDatabase } from './database-flags.ts';

export interface DataFlags extends DatabaseFlags {
  data?: string;
}

export function acceptData(command: Command): Command {
  return acceptDatabase(command.option('--data <folder>', "the server's state (default: the user's state folder)"));
}

export async function withOperator<T>(flags: DataFlags, work: (operator: Operator) => Promise<T>): Promise<T> {
  if (flags.data === '') throw new UsageError('--data is empty: name a folder');
  const [{ defaultFolder }, { offlineOperator }, { openStore }] = await Promise.all([
    import('./data-folder.ts'),
    import('../operator/offline.ts'),
    import('../operator/store/open.ts'),
  ]);
  const log = openLog({ level: 'warn' });
  const database = await readDatabase(flags);
  const store = await openStore({ folder: resolve(flags.data ?? defaultFolder()), database, log, create: false });
  try {
    return await work(offlineOperator(store, log));
  } finally {
    await store.close();
  }
}

/** A store whose contents are to be replaced, so one that no server is using. `flag` is the one that chose it. */
export async function openIdleStore(flags: DataFlags): Promise<{ store: Store; place: string; flag: string }> {
  const [{ openDataFolder }, { isRunning }, { openStore }] = await Promise.all([
    import('./data-folder.ts'),
    import('../operator/fleet.ts'),
    import('../operator/store/open.ts'),
  ]);
  const [log, database] = [openLog({ level: 'warn' }), await readDatabase(flags)];
  if (database === undefined) {
    // This takes the lock that a running server holds.
    const folder = await openDataFolder(flags.data, log);
    return { store: await openStore({ folder, log }), place: folder, flag: '--data' };
  }
  if (flags.data !== undefined && (flags.database ?? flags.databaseFile) === undefined) {
    throw new UsageError('--data and WINNOW_DATABASE both name a place to write to: leave one out');
  }
  const [store, place] = [await openStore({ folder: '', database, log }), parsePostgresUrl(database).name];
  try {
    const [nodes, now] = [await store.nodes(), await store.now()];
    if (nodes.some((node) => isRunning(node, now))) throw new Error(`a node is using ${place}: stop every node first`);
  } catch (error) {
    await store.close();
    throw error;
  }
  return { store, place, flag: '--database' };
}
