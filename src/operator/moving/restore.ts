import { UsageError } from '../../base/errors.ts';
import { Conflict, type Store } from '../store/store.ts';
import type { Backup } from './backup.ts';

/** A server without keys still has an API that somebody may have saved, with its certificate. */
export async function holdsServer(store: Store): Promise<boolean> {
  return (await store.keys({ limit: 0 })).total > 0 || (await store.settings()).certificate !== undefined;
}

/** Into a store that no server is using. */
export async function restoreInto(store: Store, backup: Backup, host = backup.settings.host): Promise<void> {
  const port = backup.servedPort ?? backup.settings.port;
  try {
    await store.load({ ...backup, settings: { ...backup.settings, host, port } });
  } catch (error) {
    throw error instanceof Conflict ? new UsageError(`the backup is damaged: it repeats some ${error.field}`) : error;
  }
  // Until the server runs again, links are made from its last report, which is of the one that has been replaced.
  for (const { id, seenAt, ...last } of await store.nodes()) {
    const address = { host: host ?? last.host, port: port ?? last.port };
    await store.reportNode({ id, seenAt, revision: 0, ...address, stopped: true });
  }
}
