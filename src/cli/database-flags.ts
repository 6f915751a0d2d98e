import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { parsePostgresUrl } from '../operator/store/postgres-url.ts';
import { from, readSecretFile } from './input.ts';

export interface DatabaseFlags {
  database?: string;
  databaseFile?: string;
}

export function acceptDatabase(command: Command): Command {
  return command
    .option('--database <url>', "a fleet's PostgreSQL, in place of the store in --data; also read from WINNOW_DATABASE")
    .option('--database-file <file>', 'read that URL from a file, where other users cannot see its password');
}

/** The URL, checked. An empty one is an error: a node must not fall back to a store of its own unnoticed. */
export async function readDatabase({ database, databaseFile }: DatabaseFlags): Promise<string | undefined> {
  if (database !== undefined && databaseFile !== undefined) {
    throw new UsageError('give --database or --database-file, not both');
  }
  const [source, url] =
    databaseFile !== undefined
      ? ['--database-file', await readSecretFile(databaseFile, 'database')]
      : [database === undefined ? 'WINNOW_DATABASE' : '--database', database ?? process.env.WINNOW_DATABASE];
  if (url !== undefined) from(source, () => parsePostgresUrl(url));
  return url?.trim();
}
