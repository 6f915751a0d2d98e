// Public keys as people copy them, read without ssh2.
import { createHash } from 'node:crypto';
import { UsageError } from '../../base/errors.ts';

export interface PublicKey {
  readonly type: string;
  /** As on the wire: length u32 ‖ type ‖ the key's own fields. */
  readonly blob: Buffer;
}

/** As `ssh-keygen -l` prints it. */
export function fingerprintOf(blob: Buffer): string {
  return `SHA256:${createHash('sha256').update(blob).digest('base64').replace('=', '')}`;
}

/** The line of a `.pub` file. Options, as `authorized_keys` has them, are refused: they would not be obeyed. */
export function parsePublicKey(line: string): PublicKey {
  const [, type = '', base64 = ''] =
    /^(ssh-ed25519|ssh-rsa|ecdsa-sha2-nistp\d+)[ \t]+([A-Za-z0-9+/]+=*)(?:[ \t].*)?$/.exec(line.trim()) ?? [];
  const blob = Buffer.from(base64, 'base64');
  if (type && blob.length >= type.length + 40 && blob.toString('latin1', 4, 4 + type.length) === type) {
    return { type, blob };
  }
  throw new UsageError('a public key is the one line of an Ed25519, ECDSA or RSA .pub file, as in "ssh-ed25519 AAAA…"');
}

/** Takes a fingerprint or a public key. Only the latter tells the type. */
export function parseHostKey(text: string): { fingerprint: string; type?: string } {
  const [, fingerprint] = /^(SHA256:[A-Za-z0-9+/]{43})=?$/.exec(text.trim()) ?? [];
  if (fingerprint) return { fingerprint };
  if (!/^\s*(ssh|ecdsa)-/.test(text)) {
    throw new UsageError('a host key is "SHA256:…" as ssh-keygen -l prints it, or the line of its .pub file');
  }
  const { type, blob } = parsePublicKey(text);
  return { fingerprint: fingerprintOf(blob), type };
}
