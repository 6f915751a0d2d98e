import { randomBytes } from 'node:crypto';
import { primitives } from './primitives.ts';

const GENERATIONS = 3;
export const FILTER_KEY_BYTES = 16;

// The words before the tables.
const COUNT = 0;
const CURRENT = 1;
const HEADER_WORDS = 2;

const digest = Buffer.allocUnsafeSlow(20);

/**
 * Remembers at least the last `capacity` salts, and at most half as many again, in 12 bytes for each of `capacity`.
 * It takes a fresh salt for a known one about once in 10^9 times.
 *
 * Three tables of keyed 32-bit fingerprints fill in turn, each to half its slots. All state is in shared memory and
 * changes by atomics, so threads that are given the same `memory` and `key` share one filter.
 */
export class SaltFilter {
  readonly capacity: number;
  readonly key: Buffer;
  readonly memory: SharedArrayBuffer;
  /** Told of each salt that is added, as the two numbers that `insert` takes. */
  onAdded: ((position: number, fingerprint: number) => void) | undefined;
  private readonly words: Int32Array;

  /** `capacity` is a power of two. */
  constructor(capacity: number, key: Buffer = randomBytes(FILTER_KEY_BYTES), memory?: SharedArrayBuffer) {
    this.capacity = capacity;
    this.key = key;
    this.memory = memory ?? new SharedArrayBuffer(4 * (HEADER_WORDS + GENERATIONS * capacity));
    this.words = new Int32Array(this.memory);
  }

  /** Checks and records in one step: false if the salt is known. */
  add(salt: Buffer): boolean {
    primitives.hmacSha1(this.key, salt, digest);
    const position = digest.readInt32LE(0);
    const fingerprint = digest.readInt32LE(4) || 1;
    if (!this.insert(position, fingerprint)) return false;
    this.onAdded?.(position, fingerprint);
    return true;
  }

  has(salt: Buffer): boolean {
    primitives.hmacSha1(this.key, salt, digest);
    const [position, fingerprint] = [digest.readInt32LE(0), digest.readInt32LE(4) || 1];
    // What is apart from one table, and what is apart from another, is all of them.
    return this.isElsewhere(0, position, fingerprint) || this.isElsewhere(1, position, fingerprint);
  }

  insert(position: number, fingerprint: number): boolean {
    const { words } = this;
    const current = Atomics.load(words, CURRENT);
    if (this.isElsewhere(current, position, fingerprint)) return false;
    const start = HEADER_WORDS + current * this.capacity;
    for (let probe = position; ; probe++) {
      const found = Atomics.compareExchange(words, start + (probe & (this.capacity - 1)), 0, fingerprint);
      if (found === fingerprint) return false;
      if (found === 0) break;
    }
    // Another thread may have put the same salt in the next table meanwhile.
    const raced = Atomics.load(words, CURRENT) !== current && this.isElsewhere(current, position, fingerprint);
    if (((Atomics.add(words, COUNT, 1) + 1) & (this.capacity / 2 - 1)) === 0) this.rotate();
    return !raced;
  }

  private isElsewhere(current: number, position: number, fingerprint: number): boolean {
    for (let step = 1; step < GENERATIONS; step++) {
      const start = HEADER_WORDS + ((current + step) % GENERATIONS) * this.capacity;
      for (let probe = position; ; probe++) {
        const found = Atomics.load(this.words, start + (probe & (this.capacity - 1)));
        if (found === fingerprint) return true;
        if (found === 0) break;
      }
    }
    return false;
  }

  private rotate(): void {
    const next = (Atomics.load(this.words, CURRENT) + 1) % GENERATIONS;
    const start = HEADER_WORDS + next * this.capacity;
    this.words.fill(0, start, start + this.capacity);
    Atomics.store(this.words, CURRENT, next);
  }
}
