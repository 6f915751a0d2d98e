import { FlatTable } from '../base/flat-table.ts';
import { lock, unlock } from '../base/lock.ts';

// The words before the tables.
const LOCK = 0;
const CURRENT = 1;
/** Words 2 and 3, as a float: when the period began. */
const SINCE = 1;
const HEADER_WORDS = 4;
const MOST_OWNERS = 2 ** 17;
/** To wait out a longer step back of the clock would fill the table, which then refuses everybody. */
const LONGEST_SETBACK_MS = 3_600_000;

export interface RecentSize {
  readonly periodMs: number;
  /** New entries in a period. */
  readonly most: number;
  readonly mostForAnOwner: number;
  /** An even number. Entries without a value are not kept longer for being found. */
  readonly valueWords: number;
}

/** Beyond `most`, there is room for those that are carried over from the period before. */
const roomOf = ({ most, valueWords }: RecentSize): number => (valueWords === 0 ? most : 2 * most);
const entryWordsOf = (size: RecentSize): number => FlatTable.wordsFor(roomOf(size), size.valueWords);
const ownersOf = ({ most }: RecentSize): number => Math.min(most, MOST_OWNERS);
const generationWordsOf = (size: RecentSize): number => entryWordsOf(size) + FlatTable.wordsFor(ownersOf(size), 2);

interface Generation {
  readonly entries: FlatTable;
  /** How many each has added. */
  readonly owners: FlatTable;
}

/**
 * An exact table whose entries stay for one to two periods after their last use. It never forgets early to make room:
 * when it is full, or an owner has used up its share, it takes no more until the period ends.
 * Threads that are given the same `memory` share one table. Ids and owners are as `FlatTable` wants them.
 */
export class RecentTable {
  readonly words: Int32Array;
  readonly floats: Float64Array;
  private readonly size: RecentSize;
  private readonly generations: readonly Generation[];
  private ticket = 0;

  static allocate(size: RecentSize): SharedArrayBuffer {
    return new SharedArrayBuffer(4 * (HEADER_WORDS + 2 * generationWordsOf(size)));
  }

  constructor(size: RecentSize, memory = RecentTable.allocate(size)) {
    this.size = size;
    this.words = new Int32Array(memory);
    this.floats = new Float64Array(memory);
    this.generations = [HEADER_WORDS, HEADER_WORDS + generationWordsOf(size)].map((start) => ({
      entries: new FlatTable(this.words, start, roomOf(size), size.valueWords),
      owners: new FlatTable(this.words, start + entryWordsOf(size), ownersOf(size), 2),
    }));
  }

  /** `find`, `add` and all use of a value belong between this and `leave`. */
  enter(): void {
    this.ticket = lock(this.words, LOCK);
    // By the wall clock, as timestamps are judged: if it is set back, entries have to stay that much longer.
    const now = Date.now();
    if ((this.floats[SINCE] as number) - now > LONGEST_SETBACK_MS) this.floats[SINCE] = now;
    if (now - (this.floats[SINCE] as number) < this.size.periodMs) return;
    const { entries, owners } = this.generation(1);
    entries.clear();
    owners.clear();
    this.floats[SINCE] = now;
    this.words[CURRENT] = 1 - (this.words[CURRENT] as number);
  }

  leave(): void {
    unlock(this.words, LOCK, this.ticket);
  }

  /** Where its value starts in `words`, or 0. */
  find(id: Int32Array): number {
    const { entries } = this.generation(0);
    const at = entries.find(id);
    if (at !== 0) return at;
    const old = this.generation(1).entries.find(id);
    return old === 0 || this.size.valueWords === 0 ? old : entries.add(id, old);
  }

  /** As `find`, for an id that was not found. The value is zeros. 0 when there is no room. */
  add(owner: Int32Array, id: Int32Array): number {
    const { entries, owners } = this.generation(0);
    if (entries.used >= this.size.most) return 0;
    const countAt = owners.find(owner) || owners.add(owner);
    const count = this.words[countAt] as number;
    if (countAt === 0 || count >= this.size.mostForAnOwner) return 0;
    this.words[countAt] = count + 1;
    return entries.add(id);
  }

  private generation(age: 0 | 1): Generation {
    return this.generations[(this.words[CURRENT] as number) ^ age] as Generation;
  }
}
