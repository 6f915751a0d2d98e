// The state behind a limit lies in cells of flat memory: a lone engine's own, or those that `Peers` hands out.
import { lock, unlock } from '../../base/lock.ts';

export const CELL_WORDS = 14;
const CELLS_IN_A_PAGE = 256;

/** Views of one piece of memory. */
export interface Page {
  readonly bytes: Uint8Array;
  readonly words: Int32Array;
  readonly floats: Float64Array;
  readonly counts: BigUint64Array;
}

export const pageOf = (memory: ArrayBufferLike): Page => ({
  bytes: new Uint8Array(memory),
  words: new Int32Array(memory),
  floats: new Float64Array(memory),
  counts: new BigUint64Array(memory),
});

/** Zeros at first. Fields are named by their word, which for a float is an even one. Word 0 is the lock. */
export class Cell {
  readonly page: Page;
  readonly at: number;

  constructor(page: Page, at: number) {
    this.page = page;
    this.at = at;
  }

  lock(): number {
    return lock(this.page.words, this.at);
  }

  unlock(ticket: number): void {
    unlock(this.page.words, this.at, ticket);
  }

  word(field: number): number {
    return this.page.words[this.at + field] as number;
  }

  setWord(field: number, value: number): void {
    this.page.words[this.at + field] = value;
  }

  float(field: number): number {
    return this.page.floats[(this.at + field) >> 1] as number;
  }

  setFloat(field: number, value: number): void {
    this.page.floats[(this.at + field) >> 1] = value;
  }
}

let page: Page | undefined;
let used = 0;

/** One that no other thread sees. */
export function ownCell(): Cell {
  if (!page || used === CELLS_IN_A_PAGE) {
    page = pageOf(new ArrayBuffer(4 * CELL_WORDS * CELLS_IN_A_PAGE));
    used = 0;
  }
  return new Cell(page, CELL_WORDS * used++);
}
