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
