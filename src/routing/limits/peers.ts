// How the limiters of several threads find the same cells, by name, and tell each other of the rare events.
import { hash, randomUUID } from 'node:crypto';
import { FlatTable } from '../../base/flat-table.ts';
import { lock, unlock } from '../../base/lock.ts';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import { CELL_WORDS, Cell, ownCell, type Page, pageOf } from './cell.ts';
import type { Kind } from './usage.ts';

/** Before each cell: a bit for each thread that holds it. One that nobody holds stays until its room is needed. */
const HOLDER_WORDS = 4;
/** The last bit is for the thread that saves usage. */
export const MOST_WORKERS = 32 * HOLDER_WORDS - 1;
const MOST_CELLS = 2 ** 21;

// The words before the table.
const LOCK = 0;
/** For each worker, how often it has been released. */
const LIVES = 1;
const HEADER_WORDS = LIVES + MOST_WORKERS;

export interface PeerMemory {
  readonly cells: SharedArrayBuffer;
  readonly channel: string;
  readonly workers: number;
}

export interface Notice {
  /** `look`: a limit may have connections to end. `save`: the account belongs on disk. */
  readonly ask: 'look' | 'save';
  readonly kind: Kind;
  readonly name: string;
}

export class Peers {
  readonly worker: number;
  readonly workers: number;
  readonly channel: InstanceType<typeof BroadcastChannel>;
  onNotice: ((notice: Notice) => void) | undefined;
  private readonly page: Page;
  private readonly table: FlatTable;
  private readonly error: Log['error'];
  private isClosed = false;

  static allocate(workers: number): PeerMemory {
    const words = HEADER_WORDS + FlatTable.wordsFor(MOST_CELLS, HOLDER_WORDS + CELL_WORDS);
    return { cells: new SharedArrayBuffer(4 * words), channel: `winnow limits ${randomUUID()}`, workers };
  }

  constructor({ cells, channel, workers }: PeerMemory, worker: number, log: Log) {
    this.worker = worker;
    this.workers = workers;
    this.page = pageOf(cells);
    this.table = new FlatTable(this.page.words, HEADER_WORDS, MOST_CELLS, HOLDER_WORDS + CELL_WORDS);
    this.error = throttled(log.error);
    this.channel = new BroadcastChannel(channel).unref();
    this.channel.onmessage = (event) => this.onNotice?.((event as { data: Notice }).data);
  }

  /** The cell of that name, which this thread holds until `drop`. */
  open(name: string): Cell {
    const { table, page } = this;
    const digest = hash('sha256', name, 'buffer');
    const id = Int32Array.from([0, 4, 8, 12], (at) => digest.readInt32LE(at));
    const ticket = lock(page.words, LOCK);
    let at = table.find(id) || table.add(id);
    if (at === 0) {
      table.sweep((other) => page.words.subarray(other, other + HOLDER_WORDS).some(Boolean));
      at = table.add(id);
    }
    if (at !== 0) Atomics.or(page.words, at + (this.worker >> 5), 1 << this.worker);
    unlock(page.words, LOCK, ticket);
    if (at !== 0) return new Cell(page, at + HOLDER_WORDS);
    this.error('the memory that workers share is full, so each counts new keys and limits by itself');
    return ownCell();
  }

  drop({ page, at }: Cell): void {
    if (page === this.page) this.letGo(at - HOLDER_WORDS, this.worker);
  }

  /** What a worker wrote of itself counts only while this stays the same. */
  lifeOf(worker: number): number {
    return Atomics.load(this.page.words, LIVES + worker);
  }

  /** For a worker that has exited. */
  release(worker: number): void {
    Atomics.add(this.page.words, LIVES + worker, 1);
    const ticket = lock(this.page.words, LOCK);
    this.table.sweep((at) => {
      this.letGo(at, worker);
      return true;
    });
    unlock(this.page.words, LOCK, ticket);
  }

  tell(notice: Notice): void {
    if (!this.isClosed) this.channel.postMessage(notice);
  }

  close(): void {
    this.isClosed = true;
    this.channel.close();
  }

  private letGo(at: number, worker: number): void {
    Atomics.and(this.page.words, at + (worker >> 5), ~(1 << worker));
  }
}
