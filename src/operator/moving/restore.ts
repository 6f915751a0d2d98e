import { UsageError } from '../../base/errors.ts';
import { Conflict, type Contents, type Store } from '../store/store.ts';

/** Whether replacing its contents would cut nobody off. */
export async function isUnused(store: Store): Promise<boolean> {
  const [keys, invites] = [await store.keys({ limit: 0 }), await store.invites({ limit: 0 })];
  return keys.total + invites.total + (await store.apiKeys()).length === 0;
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
