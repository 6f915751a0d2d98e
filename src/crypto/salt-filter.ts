import { randomBytes } from 'node:crypto';
import { lock, unlock } from '../base/lock.ts';
import { primitives } from './primitives.ts';

const GENERATIONS = 3;
export const FILTER_KEY_BYTES = 16;
/** Beyond this, while nobody takes them, added salts are remembered and not listed. */
const MOST_LISTED = 64 * 1024;

/** By a client: of connections, and as many of datagrams. */
const REMEMBERED_SALTS = 2 ** 16;

// The words before the tables. After the tables comes the list for `takeAdded`.
const LOCK = 0;
/** Runs round all the tables, and so says which one is filling. */
const COUNT = 1;
const IS_LISTING = 2;
const LISTED = 3;
const HEADER_WORDS = 4;

const digest = Buffer.allocUnsafeSlow(20);

/**
 * Remembers at least the last `capacity` salts, and at most half as many again, in 12 bytes for each of `capacity`.
 * It takes a fresh salt for a known one about once in 10^9 times.
 *
 * Three tables of keyed 32-bit fingerprints fill in turn, each to half its slots. All state is in shared memory and
 * changes under a lock, so threads that are given the same `memory` and `key` share one filter.
 */
export class SaltFilter {
  readonly capacity: number;
  readonly key: Buffer;
  readonly memory: SharedArrayBuffer;
  /** Told of each salt that this thread adds. */
  onAdded: (() => void) | undefined;
  private readonly words: Int32Array;
  private readonly listAt: number;

  /** `capacity` is a power of two. */
  constructor(capacity: number, key: Buffer = randomBytes(FILTER_KEY_BYTES), memory?: SharedArrayBuffer) {
    this.capacity = capacity;
    this.key = key;
    this.listAt = HEADER_WORDS + GENERATIONS * capacity;
    this.memory = memory ?? new SharedArrayBuffer(4 * (this.listAt + 2 * MOST_LISTED));
    this.words = new Int32Array(this.memory);
  }

  /** Checks and records in one step: false if the salt is known. */
  add(salt: Buffer): boolean {
    primitives.hmacSha1(this.key, salt, digest);
    if (!this.insert(digest.readInt32LE(0), digest.readInt32LE(4) || 1)) return false;
    this.onAdded?.();
    return true;
  }

  has(salt: Buffer): boolean {
    primitives.hmacSha1(this.key, salt, digest);
    const ticket = lock(this.words, LOCK);
    const isKnown = this.knows(digest.readInt32LE(0), digest.readInt32LE(4) || 1);
    unlock(this.words, LOCK, ticket);
    return isKnown;
  }

  insert(position: number, fingerprint: number, isListed = true): boolean {
    const ticket = lock(this.words, LOCK);
    const isNew = !this.knows(position, fingerprint);
    if (isNew) this.put(position, fingerprint, isListed);
    unlock(this.words, LOCK, ticket);
    return isNew;
  }

  /** What all threads have added since the last call, each as the two numbers that `insert` takes. The first call starts the list. */
  takeAdded(): Int32Array {
    const { words, listAt } = this;
    const ticket = lock(words, LOCK);
    const added = words.slice(listAt, listAt + 2 * (words[LISTED] as number));
    words[LISTED] = 0;
    words[IS_LISTING] = 1;
    unlock(words, LOCK, ticket);
    return added;
  }

  private knows(position: number, fingerprint: number): boolean {
    // Read with no branch between them, the tables' cache misses overlap.
    let occupied = 0;
    for (let table = 0; table < GENERATIONS; table++) {
      occupied |= this.words[HEADER_WORDS + table * this.capacity + (position & (this.capacity - 1))] as number;
    }
    if (occupied === 0) return false;
    for (let table = 0; table < GENERATIONS; table++) {
      if (this.words[this.slotOf(table, position, fingerprint)] === fingerprint) return true;
    }
    return false;
  }

  /** The word that holds it, or else the empty one where it belongs. */
  private slotOf(table: number, position: number, fingerprint: number): number {
    const start = HEADER_WORDS + table * this.capacity;
    for (let probe = position; ; probe++) {
      const at = start + (probe & (this.capacity - 1));
      if (this.words[at] === fingerprint || this.words[at] === 0) return at;
    }
  }

  private put(position: number, fingerprint: number, isListed: boolean): void {
    const { words, capacity } = this;
    const half = capacity / 2;
    const count = words[COUNT] as number;
    const next = (count + 1) % (GENERATIONS * half);
    if (next % half === 0) words.fill(0, HEADER_WORDS + 2 * next, HEADER_WORDS + 2 * next + capacity);
    // Counted first, so that no table fills up however many threads die here.
    words[COUNT] = next;
    words[this.slotOf(Math.floor(count / half), position, fingerprint)] = fingerprint;
    const listed = words[LISTED] as number;
    if (!isListed || words[IS_LISTING] === 0 || listed === MOST_LISTED) return;
    words[this.listAt + 2 * listed] = position;
    words[this.listAt + 2 * listed + 1] = fingerprint;
    words[LISTED] = listed + 1;
  }
}

/** A client's `SaltFilter.add`. The filter is made on first use. */
export function saltMemory(): (salt: Buffer) => boolean {
  let filter: SaltFilter | undefined;
  return (salt) => {
    filter ??= new SaltFilter(REMEMBERED_SALTS);
    return filter.add(salt);
  };
}
