// What `serve` settles on its first run. Links that were handed out depend on it, so nothing here ever replaces it.
import { randomUUID } from 'node:crypto';
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { UsageError } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { draftKey } from '../operator/keys.ts';
import type { OwnSettings } from '../operator/node/fleet/own.ts';
import { Conflict, type Store } from '../operator/store/store.ts';
import { DEFAULT_METHOD, findMethod } from '../protocols/shadowsocks/methods.ts';
import { parseSecret } from '../protocols/shadowsocks/secret.ts';
import { readOrCreate } from './data-folder.ts';
import { from } from './input.ts';
import { unusedPort } from './server-address.ts';

interface WantedKey {
  readonly method?: string;
  readonly password?: string;
}

/** With the method's own spelling. */
export function checkFirstKey({ method: name, password }: WantedKey): WantedKey {
  const method = from('--method', () => findMethod(name ?? DEFAULT_METHOD)).name;
  from('--password', () => {
    if (password === undefined || parseSecret(method, password).identityKeys.length <= 1) return;
    throw new UsageError('a server takes one identity key');
  });
  return { method: name === undefined ? undefined : method, password };
}

/** Makes a key on the first run, unless there are some. A stored key "0" that contradicts `wanted` is an error. */
export async function settleFirstKey(store: Store, wanted: WantedKey, log: Log): Promise<void> {
  if ((await store.keys({ limit: 1 })).total === 0 && (await store.nodes()).length === 0) {
    const made = await store
      .addKey(draftKey(await store.settings(), wanted))
      .catch((error) => (error instanceof Conflict ? undefined : Promise.reject(error)));
    // Nodes that start together have each found none.
    if (made && made.id === (await store.keys({ limit: 1 })).keys[0]?.id) return;
    if (made) await store.removeKey(made.id);
  }
  if (wanted.method === undefined && wanted.password === undefined) return;
  const key = await store.key('0');
  if (!key) return log.warn('--method and the password are ignored: they are for key 0, which is gone');
  const conflict = (what: string): UsageError =>
    new UsageError(`${what} differs from that of the stored key 0: leave it out, or add a key with "winnow key add"`);
  if (wanted.method !== undefined && wanted.method !== key.method) throw conflict('--method');
  if (wanted.password !== undefined && wanted.password !== key.password) throw conflict('the given password');
}

/** A node of a fleet has its `own` settings, and leaves the shared ones alone. */
export async function rememberHost(store: Store, host: string, own?: OwnSettings): Promise<void> {
  if (own) await own.remember({ host });
  else if (host !== (await store.settings()).host) await store.updateSettings(() => ({ host }));
}

export async function rememberedPort(
  store: Store,
  field: 'port' | 'adminPort',
  host: string,
  own?: OwnSettings,
): Promise<number> {
  const stored = own?.current[field] ?? (await store.settings())[field];
  if (own) {
    const port = stored ?? (await unusedPort(host));
    await own.remember({ [field]: port });
    return port;
  }
  if (stored !== undefined) return stored;
  const chosen = await unusedPort(host);
  return (await store.updateSettings((settings) => ({ [field]: settings[field] ?? chosen })))[field] ?? chosen;
}

/** SQLite takes an empty file for a new store, and a new server must not pass for the old one. */
export function noteLostStore(folder: string, log: Log): void {
  const file = join(folder, 'winnow.db');
  if (!existsSync(join(folder, 'access.txt')) || statSync(file, { throwIfNoEntry: false })?.size) return;
  log.warn('the store is missing or empty, so this server starts without its old keys: restore a backup', { file });
}

/** Apart from the store, which can move to another machine or be shared with one. */
export async function nodeId(folder: string): Promise<string> {
  return (await readOrCreate(join(folder, 'node-id'), () => `${randomUUID()}\n`)).toString().trim();
}
