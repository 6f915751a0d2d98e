// The device's own certificate authority: its files, and the leaves that it has signed.
import { X509Certificate } from 'node:crypto';
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { createSecureContext, type SecureContext } from 'node:tls';
import { BoundedMap } from '../../base/bounded-map.ts';
import type { Context } from '../../base/context.ts';
import { UsageError } from '../../base/errors.ts';
import { decodeText } from '../../base/text.ts';
import { type Certified, readPems } from '../../carriers/tls/pems.ts';

export const MAX_LEAVES = 256;
/** Well within a leaf's life. */
const LEAF_KEPT_MS = 86_400_000;

export const filesOf = (folder: string): { cert: string; key: string } => ({
  cert: join(folder, 'ca.crt'),
  key: join(folder, 'ca.key'),
});

export function readAuthority(folder: string, readFile: Context['readFile']): Certified {
  const { cert, key } = filesOf(folder);
  if (!existsSync(cert)) throw new UsageError(`there is no authority in ${folder}: make one with "winnow ca make"`);
  const certified = readPems({ cert: decodeText(readFile(cert), cert), key: decodeText(readFile(key), key) });
  if (process.platform !== 'win32' && statSync(key).mode & 0o077) {
    throw new UsageError(`other users have access to ${key}: close it with chmod 600`);
  }
  const { ca, publicKey } = new X509Certificate(certified.pems.cert);
  if (!ca || !certified.isSelfSigned || publicKey.asymmetricKeyDetails?.namedCurve !== 'prime256v1') {
    throw new UsageError(`${cert} is not an authority that "winnow ca make" made`);
  }
  return certified;
}

export class Leaves {
  private readonly authority: Certified;
  private readonly kept = new BoundedMap<string, { context: Promise<SecureContext>; madeAt: number }>(MAX_LEAVES);

  constructor(authority: Certified) {
    this.authority = authority;
  }

  of(name: string): Promise<SecureContext> {
    let leaf = this.kept.get(name);
    if (!leaf || Math.abs(Date.now() - leaf.madeAt) >= LEAF_KEPT_MS) {
      leaf = { context: this.sign(name), madeAt: Date.now() };
    }
    this.kept.set(name, leaf);
    return leaf.context;
  }

  private async sign(name: string): Promise<SecureContext> {
    const { makeLeaf } = await import('./signing.ts');
    return createSecureContext(await makeLeaf(this.authority.pems, name));
  }
}
