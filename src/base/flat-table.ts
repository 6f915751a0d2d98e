// A hash table within an array of words, which may be shared memory. Its user brings the lock.
// Layout: entries used ‖ first free entry ‖ buckets ‖ entries, each: next ‖ id(4) ‖ spare ‖ value.
// Entries are handed out from the front, so only as much memory is touched as has been needed.

const USED = 0;
const FREE = 1;
const BUCKETS = 2;
const ID_WORDS = 4;
/** From the start of an entry to its value. Even, so that a value can hold 64-bit numbers. */
const HEAD_WORDS = 6;
const ENTRIES_IN_A_BUCKET = 8;

const bucketsFor = (capacity: number): number => 2 ** Math.max(1, Math.ceil(Math.log2(capacity / ENTRIES_IN_A_BUCKET)));

/** An id is four words, of which the first must be spread evenly. An entry is known by where its value starts; 0 is none. */
export class FlatTable {
  private readonly words: Int32Array;
  private readonly start: number;
  private readonly capacity: number;
  private readonly valueWords: number;
  private readonly buckets: number;

  static wordsFor(capacity: number, valueWords: number): number {
    return BUCKETS + bucketsFor(capacity) + capacity * (HEAD_WORDS + valueWords);
  }

  constructor(words: Int32Array, start: number, capacity: number, valueWords: number) {
    this.words = words;
    this.start = start;
    this.capacity = capacity;
    this.valueWords = valueWords;
    this.buckets = bucketsFor(capacity);
  }

  /** The most entries that it has had at once since it was cleared. */
  get used(): number {
    return this.words[this.start + USED] as number;
  }

  find(id: Int32Array): number {
    const { words } = this;
    for (let at = words[this.bucketOf(id)] as number; at !== 0; at = words[at - HEAD_WORDS] as number) {
      const idAt = at - HEAD_WORDS + 1;
      let same = 0;
      while (same < ID_WORDS && words[idAt + same] === id[same]) same++;
      if (same === ID_WORDS) return at;
    }
    return 0;
  }

  /** For an id that it lacks. The value is zeros, or a copy of the one at `like`. 0 if there is no room. */
  add(id: Int32Array, like = 0): number {
    const { words, start, valueWords } = this;
    let at = words[start + FREE] as number;
    if (at !== 0) words[start + FREE] = words[at - HEAD_WORDS] as number;
    else if (this.used === this.capacity) return 0;
    else {
      at = start + BUCKETS + this.buckets + this.used * (HEAD_WORDS + valueWords) + HEAD_WORDS;
      words[start + USED] = this.used + 1;
    }
    for (let i = 0; i < ID_WORDS; i++) words[at - HEAD_WORDS + 1 + i] = id[i] as number;
    for (let i = 0; i < valueWords; i++) words[at + i] = like === 0 ? 0 : (words[like + i] as number);
    const bucket = this.bucketOf(id);
    words[at - HEAD_WORDS] = words[bucket] as number;
    // Last, so that a thread that dies on the way loses an entry and breaks no chain.
    words[bucket] = at;
    return at;
  }

  /** Visits every entry, and removes those that `keeps` turns down. */
  sweep(keeps: (at: number) => boolean): void {
    const { words, start } = this;
    for (let bucket = 0; bucket < this.buckets; bucket++) {
      let link = start + BUCKETS + bucket;
      for (let at = words[link] as number; at !== 0; at = words[link] as number) {
        if (keeps(at)) link = at - HEAD_WORDS;
        else {
          words[link] = words[at - HEAD_WORDS] as number;
          words[at - HEAD_WORDS] = words[start + FREE] as number;
          words[start + FREE] = at;
        }
      }
    }
  }

  clear(): void {
    if (this.used === 0) return;
    this.words.fill(0, this.start + FREE, this.start + BUCKETS + this.buckets);
    this.words[this.start + USED] = 0;
  }

  private bucketOf(id: Int32Array): number {
    return this.start + BUCKETS + ((id[0] as number) & (this.buckets - 1));
  }
}
