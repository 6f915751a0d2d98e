import { makeApart } from '../../carriers/tls/made-apart.ts';
import type { Pems } from '../../carriers/tls/pems.ts';
import type { Store } from '../store/store.ts';

/** The stored one, which is made if there is none. */
export async function ownCertificate(store: Store, host: string): Promise<Pems> {
  const stored = (await store.settings()).certificate;
  if (stored) return stored;
  const made = await makeApart([host, 'localhost', '127.0.0.1']);
  return (await store.updateSettings(({ certificate = made }) => ({ certificate }))).certificate ?? made;
}
