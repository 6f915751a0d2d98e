// The senders that write when there is something to send: unshaped, and padded.
import { randomBelow } from '../crypto/random.ts';
import { borrowScratch, returnScratch } from '../net/scratch.ts';
import type { Stream } from '../net/stream.ts';
import { CELL_HEADER_BYTES, finishCell } from './cells.ts';
import type { Source } from './outbox.ts';
import type { Direction, Shape } from './shape.ts';

const MAX_PLAIN_CELL_BYTES = 0xffff - CELL_HEADER_BYTES;
/** Before other sockets get a turn. */
const BYTES_IN_A_TURN = 256 * 1024;

/** Turns one direction's frames into cells on the wire. */
export interface Sender {
  /** Whether its timing is independent of the event loop. */
  readonly isOffLoop: boolean;
  /** The source has something new. */
  wake(): void;
  onDrain(): void;
  onStreamOpened(): void;
  /** Bytes on the wire that carried no frame, since the last call. Throws if sending has failed. */
  takePadding(): number;
  /** The other bytes since the last call, if it writes past the stream, which then cannot count them. */
  takeUnseen?(): number;
  close(): void;
}

/** Writes one cell that takes `size` bytes on the wire. Returns the real bytes in it, and what `write` said. */
export function writeCell(wire: Stream, source: Source, size: number): { real: number; wantsMore: boolean } {
  const room = Math.max(size - wire.writeOverhead - CELL_HEADER_BYTES, 0);
  const out = borrowScratch();
  try {
    const real = source.fill(out, CELL_HEADER_BYTES, room) - CELL_HEADER_BYTES;
    return { real, wantsMore: wire.write(finishCell(out, real, room - real)) };
  } finally {
    returnScratch(out);
  }
}

/** What the senders on the event loop share. */
export abstract class LoopSender implements Sender {
  readonly isOffLoop = false;
  protected readonly wire: Stream;
  protected readonly source: Source;
  protected isBlocked = false;
  private padding = 0;

  constructor(wire: Stream, source: Source) {
    this.wire = wire;
    this.source = source;
  }

  abstract wake(): void;
  abstract close(): void;

  onDrain(): void {
    this.isBlocked = false;
    this.wake();
  }

  onStreamOpened(): void {}

  takePadding(): number {
    const { padding } = this;
    this.padding = 0;
    return padding;
  }

  /** Returns the real bytes in it. */
  protected sendCell(size: number): number {
    const { real, wantsMore } = writeCell(this.wire, this.source, size);
    this.isBlocked = !wantsMore;
    this.padding += size - real;
    return real;
  }
}

abstract class EagerSender extends LoopSender {
  private due: NodeJS.Immediate | undefined;
  private closed = false;

  /** Writes the opening now: left for later, the request might leave alone, in a size of its own. */
  started(): this {
    if (this.flush()) this.wake();
    return this;
  }

  /** What arrives in one turn of the event loop leaves together. */
  wake(): void {
    if (this.isBlocked || this.closed) return;
    this.due ??= setImmediate(() => {
      this.due = undefined;
      if (!this.isBlocked && this.flush()) this.wake();
    });
  }

  close(): void {
    this.closed = true;
    clearImmediate(this.due);
  }

  /** Returns whether more may be waiting. */
  protected abstract flush(): boolean;
}

export class PlainSender extends EagerSender {
  protected flush(): boolean {
    const out = borrowScratch();
    try {
      for (let sent = 0; sent < BYTES_IN_A_TURN && !this.isBlocked; ) {
        const real = this.source.fill(out, CELL_HEADER_BYTES, MAX_PLAIN_CELL_BYTES) - CELL_HEADER_BYTES;
        if (real === 0) return false;
        this.isBlocked = !this.wire.write(finishCell(out, real, 0));
        sent += real;
      }
      return true;
    } finally {
      returnScratch(out);
    }
  }
}

/** Each cell takes the smallest size that holds what waits. The flights of a handshake get random sizes and lengths. */
export class PadSender extends EagerSender {
  private readonly shape: Shape;
  private readonly sizes: readonly number[];
  private flightsLeft: number;

  constructor(wire: Stream, source: Source, shape: Shape, { sizes }: Direction) {
    super(wire, source);
    this.shape = shape;
    this.sizes = sizes.toSorted((a, b) => a - b);
    this.flightsLeft = shape.openingFlights;
  }

  override onStreamOpened(): void {
    this.flightsLeft = this.shape.openingFlights;
  }

  protected flush(): boolean {
    const { source, sizes, wire } = this;
    let waiting = source.backlog;
    if (waiting === 0) return false;
    const isOpening = this.flightsLeft > 0;
    if (isOpening) this.flightsLeft--;
    let extra = isOpening ? randomBelow(this.shape.extraCells + 1) : 0;
    for (let sent = 0; sent < BYTES_IN_A_TURN && !this.isBlocked; ) {
      if (waiting <= 0) waiting = source.backlog;
      if (waiting === 0 && extra-- === 0) return false;
      const needed = waiting + wire.writeOverhead + 3 * CELL_HEADER_BYTES;
      const size = (
        isOpening ? sizes[randomBelow(sizes.length)] : (sizes.find((each) => each >= needed) ?? sizes.at(-1))
      ) as number;
      const real = this.sendCell(size);
      waiting = real === 0 ? 0 : waiting - real;
      sent += size;
    }
    return true;
  }
}
