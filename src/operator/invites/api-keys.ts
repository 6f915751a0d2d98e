// Credentials for those who may issue invites and nothing else.
import { randomBytes } from 'node:crypto';
import { UsageError } from '../../base/errors.ts';
import type { ApiKey } from '../model.ts';
import type { Store } from '../store/store.ts';
import { hashSecret } from './codes.ts';

const MOST_API_KEYS = 1000;
const MAX_NAME_LENGTH = 100;

/** The only time that `apiKey` is known. */
export async function addApiKey(store: Store, name: string): Promise<{ id: string; name: string; apiKey: string }> {
  if (name.trim() === '' || name.length > MAX_NAME_LENGTH) {
    throw new UsageError(`an API key needs a name of 1 to ${MAX_NAME_LENGTH} characters`);
  }
  if ((await store.apiKeys()).length >= MOST_API_KEYS) {
    throw new UsageError(`there are ${MOST_API_KEYS} API keys already: remove one first`);
  }
  const [id, apiKey] = [randomBytes(6).toString('hex'), randomBytes(32).toString('hex')];
  const hash = hashSecret((await store.settings()).hashKey, apiKey);
  await store.addApiKey({ id, name, hash, createdAt: Date.now() });
  return { id, name, apiKey };
}

export async function listApiKeys(store: Store): Promise<Omit<ApiKey, 'hash'>[]> {
  return (await store.apiKeys()).map(({ id, name, createdAt }) => ({ id, name, createdAt }));
}

/** The comparison is of keyed hashes, so its timing tells a caller nothing. */
export async function findApiKey(store: Store, apiKey: string): Promise<ApiKey | undefined> {
  const wanted = hashSecret((await store.settings()).hashKey, apiKey);
  return (await store.apiKeys()).find(({ hash }) => hash === wanted);
}
