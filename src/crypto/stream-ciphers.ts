// The unauthenticated ciphers of old Shadowsocks deployments, each as a function that takes bytes in pieces of any size.
import { createCipheriv, createDecipheriv, createHash } from 'node:crypto';

/** Returns new bytes, as many as it is given, and keeps its place for the next call. */
export type Transform = (bytes: Buffer) => Buffer;
export type Direction = 'encrypt' | 'decrypt';
/** A cipher with its key. `iv` is borrowed. */
export type StreamCipher = (iv: Buffer, direction: Direction) => Transform;

const OPENSSL_CHACHA_IV_BYTES = 16;
const SALSA_BLOCK_BYTES = 64;
const RC4_WORD_BYTES = 4;
const BLOWFISH_BLOCK_BYTES = 8;

function openssl(name: string, key: Buffer): StreamCipher {
  return (iv, direction) => {
    const cipher = (direction === 'encrypt' ? createCipheriv : createDecipheriv)(name, key, iv);
    return (bytes) => cipher.update(bytes);
  };
}

/** OpenSSL takes counter ‖ nonce as one IV, so the two variants differ only in the number of leading zeros. */
function chacha(key: Buffer): StreamCipher {
  const cipher = openssl('chacha20', key);
  return (iv, direction) => cipher(Buffer.concat([Buffer.alloc(OPENSSL_CHACHA_IV_BYTES - iv.length), iv]), direction);
}

/** For a library that makes key stream in whole blocks alone. `next` returns the next so many. */
function withKeyStream(blockBytes: number, next: (blocks: number) => Uint8Array): Transform {
  let spare = Buffer.alloc(0);
  return (bytes) => {
    const blocks = Math.ceil((bytes.length - spare.length) / blockBytes);
    const out = Buffer.concat(blocks > 0 ? [spare, next(blocks)] : [spare]);
    spare = Buffer.from(out.subarray(bytes.length));
    for (let at = 0; at < bytes.length; at++) out[at] = (out[at] as number) ^ (bytes[at] as number);
    return out.subarray(0, bytes.length);
  };
}

async function salsa(key: Buffer): Promise<StreamCipher> {
  const { salsa20 } = await import('@noble/ciphers/salsa.js');
  return (iv) => {
    const nonce = Uint8Array.from(iv);
    let counter = 0;
    return withKeyStream(SALSA_BLOCK_BYTES, (blocks) => {
      const zeros = new Uint8Array(blocks * SALSA_BLOCK_BYTES);
      counter += blocks;
      return salsa20(key, nonce, zeros, zeros, counter - blocks);
    });
  };
}

/** Node's OpenSSL refuses RC4. */
export async function loadRc4(): Promise<(key: Buffer) => Transform> {
  const { RC4Algo, WordArray } = await import('crypto-es');
  return (key) => {
    const rc4 = RC4Algo.createEncryptor(WordArray.create(key));
    return withKeyStream(RC4_WORD_BYTES, (count) => {
      const out = Buffer.allocUnsafe(count * RC4_WORD_BYTES);
      const { words } = rc4.process(WordArray.create(new Array(count).fill(0)));
      for (let at = 0; at < count; at++) out.writeInt32BE(words[at] as number, at * RC4_WORD_BYTES);
      return out;
    });
  };
}

async function rc4Md5(key: Buffer): Promise<StreamCipher> {
  const rc4 = await loadRc4();
  return (iv) => rc4(createHash('md5').update(key).update(iv).digest());
}

/** CFB with 64 bits of feedback. Not with the Blowfish of crypto-es, whose instances all share one key schedule. */
async function blowfishCfb(key: Buffer): Promise<StreamCipher> {
  const { Blowfish } = await import('egoroof-blowfish');
  const blowfish = new Blowfish(key, Blowfish.MODE.ECB, Blowfish.PADDING.NULL);
  return (iv, direction) => {
    // Key stream from `used` on, and before it the ciphertext that the next block is made from.
    let register: Uint8Array = Uint8Array.from(iv);
    let used = BLOWFISH_BLOCK_BYTES;
    return (bytes) => {
      const out = Buffer.allocUnsafe(bytes.length);
      const ciphertext = direction === 'encrypt' ? out : bytes;
      for (let at = 0; at < bytes.length; at++) {
        if (used === BLOWFISH_BLOCK_BYTES) {
          register = blowfish.encode(register);
          used = 0;
        }
        out[at] = (bytes[at] as number) ^ (register[used] as number);
        register[used++] = ciphertext[at] as number;
      }
      return out;
    };
  };
}

/** `name` is the Shadowsocks method, which for AES and Camellia is OpenSSL's name too. */
export async function loadStreamCipher(name: string, key: Buffer): Promise<StreamCipher> {
  if (name === 'salsa20') return salsa(key);
  if (name === 'rc4-md5') return rc4Md5(key);
  if (name === 'bf-cfb') return blowfishCfb(key);
  return name.startsWith('chacha20') ? chacha(key) : openssl(name, key);
}
