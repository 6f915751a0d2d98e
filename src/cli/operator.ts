// For the commands that manage a server's data, whether or not it is running.
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { openLog } from '../base/logger.ts';
import type { Operator } from '../operator/operator.ts';

export interface DataFlags {
  data?: string;
}

export function acceptData(command: Command): Command {
  return command.option('--data <folder>', "the server's state (default: the user's state folder)");
}

export async function withOperator<T>(flags: DataFlags, work: (operator: Operator) => Promise<T>): Promise<T> {
  if (flags.data === '') throw new UsageError('--data is empty: name a folder');
  const [{ defaultFolder }, { offlineOperator }, { openStore }] = await Promise.all([
    import('./data-folder.ts'),
    import('../operator/offline.ts'),
    import('../operator/store/open.ts'),
  ]);
  const log = openLog({ level: 'warn' });
  const store = await openStore({ folder: resolve(flags.data ?? defaultFolder()), log, create: false });
  try {
    return await work(offlineOperator(store, log));
  } finally {
    await store.close();
  }
}
