import { UsageError } from '../../base/errors.ts';
import { Conflict, type Contents, type Store } from '../store/store.ts';

/** A server without keys still has an API that somebody may have saved, with its certificate. */
export async function holdsServer(store: Store): Promise<boolean> {
  return (await store.keys({ limit: 0 })).total > 0 || (await store.settings()).certificate !== undefined;
}

/** Into a store that no server is using. */
export async function restoreInto(store: Store, contents: Contents, host = contents.settings.host): Promise<void> {
  try {
    await store.load({ ...contents, settings: { ...contents.settings, host } });
  } catch (error) {
    throw error instanceof Conflict ? new UsageError(`the backup is damaged: it repeats some ${error.field}`) : error;
  }
  // Until the server runs again, links are made from its last report, which is of the one that has been replaced.
  for (const { id, seenAt, ...last } of await store.nodes()) {
    const address = { host: host ?? last.host, port: contents.settings.port ?? last.port };
    await store.reportNode({ id, seenAt, revision: 0, ...address, stopped: true });
  }
}
