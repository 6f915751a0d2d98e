// One direction of an AEAD cipher, whose little-endian nonce counts from 0.
import { type CipherCCMTypes, createCipheriv, createDecipheriv, timingSafeEqual } from 'node:crypto';
import { type Cipher, STATE, TAG_BYTES } from '../../../crypto/ciphers.ts';
import { primitives } from '../../../crypto/primitives.ts';
import { newState } from '../../../crypto/state.ts';
import { findMethod } from '../../shadowsocks/methods.ts';
import { malformed } from '../preset.ts';

export interface Sealer {
  seal(plain: Buffer): Buffer;
  /** Throws for a forgery. */
  open(sealed: Buffer): Buffer;
}

export interface Aead {
  readonly keyBytes: number;
  sealer(key: Buffer): Sealer;
}

const NONCE_BYTES = 12;
const forgery = (): Error => malformed('a chunk fails to authenticate');

export class CoreSealer implements Sealer {
  private readonly state: Buffer;

  constructor(cipher: Cipher, key: Buffer) {
    this.state = newState(cipher);
    key.copy(this.state);
  }

  seal(plain: Buffer, state = this.state): Buffer {
    const out = Buffer.allocUnsafe(plain.length + TAG_BYTES);
    primitives.seal(state, plain, out, 0);
    return out;
  }

  open(sealed: Buffer): Buffer {
    const out = Buffer.allocUnsafe(sealed.length - TAG_BYTES);
    if (primitives.open(this.state, sealed, out, 0) < 0) throw forgery();
    return out;
  }

  /** The tag of the next nonce, sealed under itself. The nonce does not advance. */
  tagOfNonce(): Buffer {
    const nonce = this.state.subarray(STATE.nonce, STATE.nonce + NONCE_BYTES);
    return this.seal(nonce, Buffer.from(this.state)).subarray(NONCE_BYTES);
  }
}

function nonces(length: number): () => Buffer {
  let count = 0;
  return () => {
    const nonce = Buffer.alloc(length);
    nonce.writeUIntLE(count++, 0, 6);
    return nonce;
  };
}

function ccm(name: CipherCCMTypes, key: Buffer): Sealer {
  const next = nonces(NONCE_BYTES);
  const options = { authTagLength: TAG_BYTES };
  return {
    seal(plain) {
      const cipher = createCipheriv(name, key, next(), options);
      return Buffer.concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
    },
    open(sealed) {
      // OpenSSL may skip the check of an empty message, and no sender makes one.
      if (sealed.length === TAG_BYTES) throw forgery();
      const decipher = createDecipheriv(name, key, next(), options).setAuthTag(sealed.subarray(-TAG_BYTES));
      try {
        return Buffer.concat([decipher.update(sealed.subarray(0, -TAG_BYTES)), decipher.final()]);
      } catch {
        throw forgery();
      }
    },
  };
}

/** As in draft-agl-tls-chacha20poly1305 and libsodium: a nonce of 8 bytes, and no padding under the tag. */
async function originalChacha(): Promise<Aead['sealer']> {
  const { poly1305 } = await import('@noble/ciphers/_poly1305.js');
  return (key) => {
    const next = nonces(8);
    function begin(): { apply(bytes: Buffer): Buffer; tagOf(ciphertext: Buffer): Uint8Array } {
      const cipher = createCipheriv('chacha20', key, Buffer.concat([Buffer.alloc(8), next()]));
      const tagKey = cipher.update(Buffer.alloc(64)).subarray(0, 32);
      return {
        apply: (bytes) => cipher.update(bytes),
        tagOf(ciphertext) {
          // The length of no associated data, the ciphertext, and its length.
          const message = Buffer.concat([Buffer.alloc(8), ciphertext, Buffer.alloc(8)]);
          message.writeUInt32LE(ciphertext.length, message.length - 8);
          return poly1305(message, tagKey);
        },
      };
    }
    return {
      seal(plain) {
        const { apply, tagOf } = begin();
        const ciphertext = apply(plain);
        return Buffer.concat([ciphertext, tagOf(ciphertext)]);
      },
      open(sealed) {
        const { apply, tagOf } = begin();
        const ciphertext = sealed.subarray(0, -TAG_BYTES);
        if (!timingSafeEqual(tagOf(ciphertext), sealed.subarray(-TAG_BYTES))) throw forgery();
        return apply(ciphertext);
      },
    };
  };
}

export async function loadAead(method: string): Promise<Aead> {
  if (method === 'chacha20-poly1305') return { keyBytes: 32, sealer: await originalChacha() };
  const bits = /^aes-(\d+)-ccm$/.exec(method)?.[1];
  if (bits) return { keyBytes: Number(bits) / 8, sealer: (key) => ccm(method as CipherCCMTypes, key) };
  const { cipher, keyBytes } = findMethod(method);
  return { keyBytes, sealer: (key) => new CoreSealer(cipher, key) };
}
