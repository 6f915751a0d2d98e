// For the interop suite.
import { onTestFinished } from 'vitest';
import { openStore } from '../../src/operator/store/open.ts';
import { launchPostgres } from '../peers/postgres.ts';
import { memoryLog, tempFolder } from './net.ts';

/** `launchPostgres`, until the test ends: `{url, kill(), restart(), freeze(), thaw(), newDatabase(), sql()}`. */
export async function startPostgres(settings?) {
  const server = await launchPostgres(settings);
  onTestFinished(server.stop);
  return server;
}

/** A store in the database at that URL, closed when the test ends. */
export async function postgresStore(database) {
  const store = await openStore({ folder: tempFolder(), database, log: memoryLog() });
  onTestFinished(() => store.close());
  return store;
}
