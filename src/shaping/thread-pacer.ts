// Feeds the native core's pacing thread, which owns the socket's sending half and its cipher from here on.
import { core } from '../net/core.ts';
import { NetError } from '../net/errors.ts';
import { borrowScratch, MAX_READ_BYTES, returnScratch } from '../net/scratch.ts';
import { check } from '../net/sockets/calls.ts';
import type { SendingHalf } from '../protocols/shadowsocks/sealed-stream.ts';
import { Ladder } from './ladder.ts';
import type { Source } from './outbox.ts';
import type { Sender } from './sender.ts';
import { BOUNDS, type Direction, type Shape, topRate } from './shape.ts';

interface PacerCalls {
  /** Returns an id, or a negative errno. */
  startPacing(fd: number, state: Buffer, memory: Buffer, firstDelayMicroseconds: number): number;
  stopPacing(id: number): void;
}

const calls = core as PacerCalls;

/** The words of `Shared` in native/pace.c. The ring follows them. */
const WORD = {
  written: 0,
  wantedRate: 1,
  taken: 2,
  rate: 3,
  padding: 4,
  hasFailed: 5,
  epochMs: 6,
  sizeCount: 7,
  sizes: 8,
};
const HEADER_BYTES = 4 * (WORD.sizes + BOUNDS.sizes[1]);
/** What is in the ring can no longer be overtaken, so it holds only enough to outlast a pause of the event loop. */
const AHEAD_MS = 18;
const REFILL_MS = 7;
const LEAST_RING_BYTES = 64 * 1024;

export class ThreadPacer implements Sender {
  readonly isOffLoop = true;
  private readonly source: Source;
  private readonly words: Uint32Array;
  private readonly ring: Buffer;
  private readonly largestSize: number;
  private readonly ladder: Ladder | undefined;
  private readonly id: number;
  private readonly choosing: NodeJS.Timeout | undefined;
  private refilling: NodeJS.Timeout | undefined;
  private soon: NodeJS.Immediate | undefined;
  private seenTaken = 0;
  private seenPadding = 0;
  private countedTaken = 0;
  private closed = false;

  constructor({ fd, state }: SendingHalf, source: Source, shape: Shape, direction: Direction, firstDelayMs: number) {
    this.source = source;
    this.largestSize = Math.max(...direction.sizes);
    const ringBytes = 2 ** Math.ceil(Math.log2(Math.max(this.aheadAt(topRate(direction)), LEAST_RING_BYTES)));
    const memory = Buffer.from(new SharedArrayBuffer(HEADER_BYTES + ringBytes));
    this.words = new Uint32Array(memory.buffer, 0, HEADER_BYTES / 4);
    this.ring = memory.subarray(HEADER_BYTES);
    const rate = direction.rates[0] as number;
    this.words.set([0, rate, 0, rate, 0, 0, shape.epochMs, direction.sizes.length, ...direction.sizes]);
    this.id = check(calls.startPacing(fd, state, memory, Math.round(1000 * firstDelayMs)), 'startPacing');
    if (shape.mode === 'adaptive') {
      this.ladder = new Ladder(shape, direction);
      this.choosing = setInterval(() => this.chooseRate(), shape.epochMs / 4);
    }
    this.wake();
  }

  wake(): void {
    if (this.closed || this.refilling) return;
    this.soon ??= setImmediate(this.refill);
  }

  onDrain(): void {}
  onStreamOpened(): void {}

  takePadding(): number {
    if (Atomics.load(this.words, WORD.hasFailed)) throw new NetError('ECONNRESET', "the session's socket has failed");
    const before = this.seenPadding;
    this.seenPadding = Atomics.load(this.words, WORD.padding);
    return (this.seenPadding - before) >>> 0;
  }

  takeUnseen(): number {
    const before = this.countedTaken;
    this.countedTaken = Atomics.load(this.words, WORD.taken);
    return (this.countedTaken - before) >>> 0;
  }

  close(): void {
    this.closed = true;
    clearInterval(this.choosing);
    clearTimeout(this.refilling);
    clearImmediate(this.soon);
    calls.stopPacing(this.id);
  }

  private aheadAt(rate: number): number {
    return Math.ceil((rate * AHEAD_MS) / 1000) + 2 * this.largestSize;
  }

  private inRing(): number {
    return (Atomics.load(this.words, WORD.written) - Atomics.load(this.words, WORD.taken)) >>> 0;
  }

  private readonly refill = (): void => {
    this.soon = undefined;
    this.refilling = undefined;
    const { words, ring } = this;
    const rate = Atomics.load(words, WORD.rate);
    const out = borrowScratch();
    for (let room = this.aheadAt(rate) - this.inRing(); room > 0 && !this.closed; ) {
      const length = this.source.fill(out, 0, Math.min(room, MAX_READ_BYTES));
      if (length === 0) break;
      const beforeWrap = out.copy(ring, Atomics.load(words, WORD.written) % ring.length, 0, length);
      out.copy(ring, 0, beforeWrap, length);
      Atomics.add(words, WORD.written, length);
      room -= length;
    }
    returnScratch(out);
    if (this.closed) return;
    this.chooseRate();
    // The thread never calls back, since waking the event loop is work that chaff would not cause.
    if (this.source.backlog > 0) this.refilling = setTimeout(this.refill, REFILL_MS);
  };

  private chooseRate(): void {
    if (!this.ladder) return;
    const { words } = this;
    const before = this.seenTaken;
    this.seenTaken = Atomics.load(words, WORD.taken);
    const [rate, sent] = [Atomics.load(words, WORD.rate), (this.seenTaken - before) >>> 0];
    Atomics.store(
      words,
      WORD.wantedRate,
      this.ladder.choose(performance.now(), rate, sent, this.source.backlog + this.inRing()),
    );
  }
}
