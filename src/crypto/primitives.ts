// The operations that the native core speeds up. The portable twin gives the same bytes.
import { core } from '../net/core.ts';

/**
 * A `state` is laid out as `STATE` says; every seal or open adds 1 to its little-endian nonce. Output goes to `out`
 * from offset `at`, and may not overlap the input unless both start at the same byte.
 */
export interface Primitives {
  /** Returns the bytes written. */
  seal(state: Buffer, plain: Buffer, out: Buffer, at: number): number;
  /** Returns the bytes written, or -1 for a forgery. */
  open(state: Buffer, sealed: Buffer, out: Buffer, at: number): number;
  /**
   * These two take what follows `start`: the first seals it in place, up to `end`. With `salted`, what comes before is
   * a salt as long as the key of `state`, from which HKDF-SHA1 gives the key to use, and `state` stays as it is.
   */
  sealDatagram(state: Buffer, salted: 0 | 1, bytes: Buffer, start: number, end: number): void;
  openDatagram(state: Buffer, salted: 0 | 1, bytes: Buffer, start: number, out: Buffer): number;
  /** Writes `seal(length u16) ‖ seal(payload)` for every `most` bytes. Returns the bytes written. */
  sealChunks(state: Buffer, plain: Buffer, out: Buffer, at: number, most: number): number;
  /** Opens every whole length and payload, and sets `progress` to (consumed, produced). Returns 0 at a forgery. */
  openChunks(state: Buffer, sealed: Buffer, out: Buffer, at: number, lengthMask: number, progress: Int32Array): number;
  /**
   * Tries the `CANDIDATE`s of `table` in `order` on `salt ‖ sealed`, and returns the index of the first that opens it,
   * or -1. It passes over those that need more bytes than there are, and those for which `tried` bytes sufficed.
   */
  findKey(table: Buffer, order: Uint32Array, bytes: Buffer, tried: number): number;

  /** These two write as many bytes as `key` has. Key and salt are 32 bytes at most, the label 64. */
  hkdfSha1(key: Buffer, salt: Buffer, info: Buffer, out: Buffer): void;
  blake3Derive(key: Buffer, salt: Buffer, context: Buffer, out: Buffer): void;
  /** Writes 32 bytes. The salt is 64 bytes at most. */
  hkdfSha256(key: Buffer, salt: Buffer, info: Buffer, out: Buffer): void;
  hmacSha1(key: Buffer, message: Buffer, out: Buffer): void;
  /** AES-128 or AES-256 on the first 16 bytes. */
  encryptBlock(key: Buffer, block: Buffer, out: Buffer): void;
  decryptBlock(key: Buffer, block: Buffer, out: Buffer): void;
}

export const primitives = (core ?? (await import('./portable.ts')).portable) as Primitives;
