import { randomFillSync } from 'node:crypto';

// Asking OpenSSL costs microseconds however little is asked for, and every datagram needs a salt.
const pool = Buffer.allocUnsafeSlow(16 * 1024);
let used = pool.length;

/** Fills part of `out` with cryptographically strong bytes, each handed out once. */
export function fillRandom(out: Buffer, offset: number, length: number): void {
  for (let at = offset; at < offset + length; at++) {
    if (used === pool.length) {
      randomFillSync(pool);
      used = 0;
    }
    out[at] = pool[used++] as number;
  }
}

const word = Buffer.alloc(4);

/** A whole number from 0 up to `limit`, which is small enough for the bias of a remainder not to show. */
export function randomBelow(limit: number): number {
  fillRandom(word, 0, word.length);
  return word.readUInt32LE() % limit;
}
