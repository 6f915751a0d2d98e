// A rate that many connections share. Each books one slice at a time and waits for its turn, so busy ones get equal parts.
import { asError } from '../../base/errors.ts';
import type { Peer } from '../../net/packets.ts';
import { copyOf } from '../../net/scratch.ts';
import { type Cell, ownCell } from './cell.ts';

/** How much of the time that went unused may be made up for. It also absorbs late timers. */
const BURST_MS = 100;
/** Slices are cut so that everyone who waits has a turn within this time, as far as their least size allows. */
const ROUND_MS = 50;
const LEAST_SLICE_BYTES = 1024;
/** No more than the smallest read, or a connection that reads less at a time would get less. */
const MOST_SLICE_BYTES = 32 * 1024;
/** Datagrams cannot be pushed back, so this many slices of them may wait, within the two bounds below. */
const QUEUED_SLICES = 4;
const LEAST_QUEUE_BYTES = 16 * 1024;
const MOST_QUEUED_DATAGRAMS = 256;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

// A throttle's cell.
const WAITING = 1;
/** When all that is booked will have been paid for, by `performance.now`, which is the same in every thread. */
const FREE_AT = 2;
const RATE = 4;

export class Throttle {
  /** Bytes a second. */
  readonly rate: number;
  private readonly cell: Cell;

  /** Throttles on one cell are one. A new rate starts without the debts of the old. */
  constructor(rate: number, cell: Cell = ownCell()) {
    this.rate = rate;
    this.cell = cell;
    const ticket = cell.lock();
    if (cell.float(RATE) !== rate) cell.setFloat(FREE_AT, -Infinity);
    cell.setFloat(RATE, rate);
    cell.unlock(ticket);
  }

  get slice(): number {
    const share = (this.rate * ROUND_MS) / 1000 / (this.cell.word(WAITING) + 1);
    return Math.ceil(Math.min(Math.max(share, Math.min(LEAST_SLICE_BYTES, this.rate / 4)), MOST_SLICE_BYTES));
  }

  noteWaiting(change: 1 | -1): void {
    const ticket = this.cell.lock();
    this.cell.setWord(WAITING, Math.max(0, this.cell.word(WAITING) + change));
    this.cell.unlock(ticket);
  }

  /** Returns the milliseconds until `bytes` may pass. A negative number of bytes gives a booking back. */
  book(bytes: number, now: number): number {
    const { cell } = this;
    const ticket = cell.lock();
    // Whoever still seems to wait for an idle throttle was in a thread that has died.
    if (cell.float(FREE_AT) < now - BURST_MS) cell.setWord(WAITING, 0);
    // During a reload, the cell may have a newer rate than this thread.
    const rate = cell.float(RATE);
    const cost = bytes < 0 && rate !== this.rate ? 0 : (1000 * bytes) / rate;
    const freeAt = Math.max(cell.float(FREE_AT), now - BURST_MS) + cost;
    cell.setFloat(FREE_AT, freeAt);
    cell.unlock(ticket);
    return freeAt - now;
  }
}

export interface Outlet {
  /** `bytes` is borrowed. */
  pass(bytes: Buffer, peer: Peer | undefined): void;
  /** All that had to wait has passed. */
  onEmpty?(): void;
  /** One of the two above threw, after a wait. */
  onFault(error: Error): void;
}

/** One direction of one connection: what waits there, and its place in the line of each of its throttles. */
export class Valve {
  private readonly outlet: Outlet;
  private readonly queue: { bytes: Buffer; peer: Peer | undefined; isCut: boolean }[] = [];
  private queuedBytes = 0;
  private throttles: readonly Throttle[] = [];
  /** Bytes that are paid for. A datagram larger than a slice saves up over several turns. */
  private credit = 0;
  private booked = 0;
  private timer: NodeJS.Timeout | undefined;
  private pumping = false;
  private hasHeld = false;
  private closed = false;

  constructor(outlet: Outlet) {
    this.outlet = outlet;
  }

  get isEmpty(): boolean {
    return this.queue.length === 0;
  }

  hasRoomFor(datagram: Buffer): boolean {
    if (this.queue.length >= MOST_QUEUED_DATAGRAMS) return false;
    return (
      this.isEmpty || this.queuedBytes + datagram.length <= Math.max(QUEUED_SLICES * this.slice, LEAST_QUEUE_BYTES)
    );
  }

  /** Passes on what may go now, and copies the rest. With a `peer`, `bytes` is a datagram and is never cut. */
  push(bytes: Buffer, peer?: Peer): void {
    if (this.closed) return;
    const piece = { bytes, peer, isCut: false };
    this.queue.push(piece);
    this.queuedBytes += bytes.length;
    this.pump();
    if (!this.queue.includes(piece)) return;
    piece.bytes = copyOf(piece.bytes);
    this.hasHeld = true;
  }

  setThrottles(throttles: readonly Throttle[]): void {
    if (throttles.length === this.throttles.length && throttles.every((one, i) => one === this.throttles[i])) return;
    this.giveBack();
    this.throttles = throttles;
    // On a later turn, so that no data moves while the caller is in the middle of a change.
    if (!this.isEmpty) this.wait(0, 0);
  }

  close(): void {
    this.closed = true;
    this.giveBack();
    this.queue.length = 0;
  }

  private get slice(): number {
    let slice = Infinity;
    for (const throttle of this.throttles) slice = Math.min(slice, throttle.slice);
    return slice;
  }

  /** The outlet may push, close or change the throttles from inside `pass`. */
  private pump(): void {
    if (this.pumping) return;
    this.pumping = true;
    try {
      for (let head = this.queue[0]; head && !this.timer; head = this.queue[0]) {
        const { bytes, peer } = head;
        if (this.credit < (peer ? bytes.length : 1)) {
          const { slice } = this;
          // The rest of a read books a whole slice, and the next read gets what is left. A short turn would be unfair.
          this.book(head.isCut && slice < Infinity ? slice : Math.min(this.queuedBytes - this.credit, slice));
          continue;
        }
        const length = Math.min(this.credit, bytes.length);
        this.credit -= length;
        this.queuedBytes -= length;
        if (length === bytes.length) this.queue.shift();
        else {
          head.bytes = bytes.subarray(length);
          head.isCut = true;
        }
        this.outlet.pass(length === bytes.length ? bytes : bytes.subarray(0, length), peer);
      }
    } finally {
      this.pumping = false;
    }
    if (!this.hasHeld || !this.isEmpty || this.closed) return;
    this.hasHeld = false;
    this.outlet.onEmpty?.();
  }

  private book(bytes: number): void {
    const now = performance.now();
    let ms = 0;
    for (const throttle of this.throttles) ms = Math.max(ms, throttle.book(bytes, now));
    if (ms > 0) this.wait(ms, bytes);
    else this.credit += bytes;
  }

  private wait(ms: number, bytes: number): void {
    this.booked = bytes;
    for (const throttle of this.throttles) throttle.noteWaiting(1);
    this.timer = setTimeout(() => this.takeTurn(), Math.min(Math.ceil(ms), LONGEST_TIMER_MS));
  }

  private takeTurn(): void {
    this.credit += this.booked;
    this.stopWaiting();
    try {
      this.pump();
    } catch (error) {
      this.outlet.onFault(asError(error));
    }
  }

  private stopWaiting(): void {
    if (!this.timer) return;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.booked = 0;
    for (const throttle of this.throttles) throttle.noteWaiting(-1);
  }

  /** Leaves to others what it has booked and not used. */
  private giveBack(): void {
    const unused = this.credit + this.booked;
    this.credit = 0;
    this.stopWaiting();
    if (unused > 0) for (const throttle of this.throttles) throttle.book(-unused, performance.now());
  }
}
