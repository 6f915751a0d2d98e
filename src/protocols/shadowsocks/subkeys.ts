// The keys and headers that are derived from a secret and a salt.
import { createRequire } from 'node:module';
import { later } from '../../base/later.ts';
import { SUBKEY_CONTEXT, SUBKEY_INFO } from '../../crypto/ciphers.ts';
import { primitives } from '../../crypto/primitives.ts';
import { newState, resetState } from '../../crypto/state.ts';
import type { Secret } from './secret.ts';

/** Few keys have identity headers. */
const loadHash = later((): typeof import('@noble/hashes/blake3.js') =>
  createRequire(import.meta.url)('@noble/hashes/blake3.js'),
);

export const IDENTITY_BYTES = 16;
const IDENTITY_CONTEXT = Buffer.from('shadowsocks 2022 identity subkey');

const digest = Buffer.allocUnsafeSlow(32);

/** The cipher of one direction of a connection, or of one datagram or session. `reused` saves an allocation. */
export function sessionState({ method, key }: Secret, salt: Buffer, reused?: Buffer): Buffer {
  const state = reused ? resetState(reused, method.cipher) : newState(method.cipher);
  if (method.edition === 2022) primitives.blake3Derive(key, salt, SUBKEY_CONTEXT, state);
  else primitives.hkdfSha1(key, salt, SUBKEY_INFO, state);
  return state;
}

/** What an identity header says of the key that follows it. */
export function identityOf(key: Buffer): Buffer {
  return Buffer.from(loadHash().blake3(key, { dkLen: IDENTITY_BYTES }));
}

/** The AES key of a connection's identity header. It is valid until the next call. */
export function identitySubkey(identityKey: Buffer, salt: Buffer): Buffer {
  primitives.blake3Derive(identityKey, salt, IDENTITY_CONTEXT, digest);
  return digest.subarray(0, identityKey.length);
}

const MARK_BYTES = 4;
const LEAST_MARKED_SALT_BYTES = 20;
const SHA1_BYTES = 20;
const NO_SALT = Buffer.alloc(SHA1_BYTES);
/** HKDF's info, and the number of its only block. */
const MARK_INFO = Buffer.from('outline-server-salt\x01');

/** Outline's mark on a server's salts, by which a reply that is sent back as a request is known. */
export class SaltMark {
  private readonly key = Buffer.alloc(SHA1_BYTES);

  static fits({ method }: Secret): boolean {
    return method.edition === 2017 && method.keyBytes >= LEAST_MARKED_SALT_BYTES;
  }

  constructor({ password }: Secret) {
    // HKDF-SHA1 in its two steps, since a key's first connection waits for this and `hkdfSync` is slow to set up.
    primitives.hmacSha1(NO_SALT, Buffer.from(password), digest);
    primitives.hmacSha1(digest.subarray(0, SHA1_BYTES), MARK_INFO, this.key);
  }

  put(salt: Buffer): void {
    salt.writeInt32BE(this.of(salt), salt.length - MARK_BYTES);
  }

  isOn(salt: Buffer): boolean {
    return salt.readInt32BE(salt.length - MARK_BYTES) === this.of(salt);
  }

  private of(salt: Buffer): number {
    primitives.hmacSha1(this.key, salt.subarray(0, -MARK_BYTES), digest);
    return digest.readInt32BE(0);
  }
}
