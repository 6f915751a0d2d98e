import { onTestFinished } from 'vitest';
import { openStore } from '../../src/operator/store/open.ts';
import { memoryLog, tempFolder } from './net.ts';

/** A store that is closed when the test ends. Given a folder, it shares the store there. */
export async function tempStore(folder = tempFolder()) {
  const store = await openStore({ folder, log: memoryLog() });
  onTestFinished(() => store.close());
  return store;
}

let made = 0;

/** What `addKey` takes, with a password and a token of its own. */
export function newKey(fields = {}) {
  made++;
  const secrets = { password: `password-${made}`, token: `token-${made}` };
  return { name: '', method: 'chacha20-ietf-poly1305', ...secrets, disabled: false, createdAt: 1000, ...fields };
}

/** What `addInvite` takes. Its short code ends at 2000, and its long one at 5000. */
export function newInvite(uuid, fields = {}) {
  const hashes = { shortHash: `short-${uuid}`, longHash: `long-${uuid}` };
  return { uuid, ...hashes, createdAt: 1000, expiresAt: 2000, longExpiresAt: 5000, terms: { name: uuid }, ...fields };
}
