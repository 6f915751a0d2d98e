import { ByteQueue } from '../base/byte-queue.ts';
import { Backlog, type Debtor } from '../net/backlog.ts';
import { Stream } from '../net/stream.ts';
import { broken, encodeFrame, encodeReason, FRAME, writeFrameHeader } from './frames.ts';
import { type Outbox, Talker } from './outbox.ts';

/** What either end may send on a new stream without asking. */
export const FIRST_WINDOW_BYTES = 128 * 1024;
const SHARES_OF_SPARE = 4;
const MAX_CREDIT_BYTES = 2 ** 31;
/** A writer is held back from here, and goes on when half of it is left. */
const QUEUE_BYTES = 64 * 1024;

export interface StreamHost {
  readonly outbox: Outbox;
  /** By how much the windows of its streams may still grow. */
  spareWindow: number;
  /** A server's streams share a budget. */
  readonly debtor?: Debtor | undefined;
  sendControl(frame: Buffer): void;
  forget(id: number): void;
}

class Voice extends Talker {
  readonly queue = new ByteQueue();
  credit = FIRST_WINDOW_BYTES;
  endIsDue = false;
  private readonly stream: MuxStream;

  constructor(stream: MuxStream) {
    super();
    this.stream = stream;
  }

  get ready(): number {
    return this.queue.size > 0 ? Math.min(this.queue.size, this.credit) : Number(this.endIsDue);
  }

  speak(out: Buffer, at: number, most: number): number {
    const length = Math.min(this.queue.size, this.credit, most);
    const bodyAt = writeFrameHeader(length > 0 ? FRAME.data : FRAME.end, this.stream.id, length, out, at);
    const end = this.queue.moveTo(out, bodyAt, length);
    this.credit -= length;
    if (length === 0) this.endIsDue = false;
    this.stream.onSpoken(length === 0);
    return end;
  }
}

/** One connection inside a session. */
export class MuxStream extends Stream {
  readonly id: number;
  private readonly host: StreamHost;
  private readonly voice = new Voice(this);
  private readonly backlog: Backlog | undefined;
  private holdsWriter = false;
  private hasSaidAll = false;

  /** What came while the reader was paused: a window at most. */
  private readonly inbox = new ByteQueue();
  private reading = false;
  private heardEnd = false;
  private isResetByPeer = false;
  private window = FIRST_WINDOW_BYTES;
  /** What the peer may still send, and what the reader has taken since the peer last got credit. */
  private allowed = FIRST_WINDOW_BYTES;
  private consumed = 0;
  private hasStalled = false;

  constructor(host: StreamHost, id: number) {
    super();
    this.host = host;
    this.id = id;
    this.backlog = host.debtor && new Backlog(this, host.debtor);
  }

  private get heldBytes(): number {
    return this.inbox.heldBytes + this.voice.queue.heldBytes;
  }

  /** These throw if the peer breaks the rules. */
  receive(bytes: Buffer): void {
    if (this.heardEnd) throw broken('sent data after its end');
    this.allowed -= bytes.length;
    if (this.allowed < 0) throw broken('ignores flow control');
    if (this.reading && this.inbox.size === 0) this.pass(bytes);
    else {
      this.inbox.push(bytes);
      this.backlog?.growTo(this.heldBytes);
    }
  }

  receiveCredit(bytes: number): void {
    this.voice.credit += bytes;
    if (this.voice.credit > MAX_CREDIT_BYTES) throw broken('gives too much credit');
    this.host.outbox.wake(this.voice);
  }

  receiveEnd(): void {
    this.heardEnd = true;
    if (this.inbox.size === 0) this.deliverEnd();
  }

  /** The peer, or the whole session, is gone. */
  receiveReset(error: Error): void {
    this.isResetByPeer = true;
    // All of a finished exchange has come, and its reader may still take it.
    if (!this.heardEnd || !this.hasSaidAll) this.abort(error);
  }

  onSpoken(wasEnd: boolean): void {
    this.backlog?.shrinkTo(this.heldBytes);
    if (wasEnd) {
      this.hasSaidAll = true;
      this.endSent();
    } else if (this.holdsWriter && this.voice.queue.size <= QUEUE_BYTES / 2) {
      this.holdsWriter = false;
      // Not from inside the sender, which is in the middle of a frame and of its buffer.
      queueMicrotask(() => this.drained());
    }
  }

  protected send(bytes: Buffer): boolean {
    this.voice.queue.push(bytes);
    this.holdsWriter ||= this.voice.queue.size >= QUEUE_BYTES;
    this.host.outbox.wake(this.voice);
    this.backlog?.growTo(this.heldBytes);
    return !this.holdsWriter;
  }

  protected sendEnd(): void {
    this.voice.endIsDue = true;
    this.host.outbox.wake(this.voice);
  }

  protected setReading(reading: boolean): void {
    this.reading = reading;
    this.hasStalled ||= !reading;
    while (this.reading && this.inbox.size > 0) {
      const bytes = this.inbox.shift();
      this.backlog?.shrinkTo(this.heldBytes);
      this.pass(bytes);
    }
    if (this.reading && this.heardEnd) this.deliverEnd();
  }

  protected release(error: Error | undefined): void {
    this.reading = false;
    this.voice.chain?.remove(this.voice);
    // A dial that is still under way may keep this stream alive.
    this.inbox.clear();
    this.voice.queue.clear();
    this.backlog?.shrinkTo(0);
    this.host.spareWindow += this.window - FIRST_WINDOW_BYTES;
    if (!this.isResetByPeer && !(this.heardEnd && this.hasSaidAll)) {
      this.host.sendControl(encodeFrame(FRAME.reset, this.id, encodeReason(error)));
    }
    this.host.forget(this.id);
  }

  /** Credit cannot be taken back from a stream that goes idle, so each gets only a share of what the others have left. */
  private roomToGrow(): number {
    const grown = this.window - FIRST_WINDOW_BYTES;
    const share = Math.floor((this.host.spareWindow + grown) / SHARES_OF_SPARE);
    return Math.max(share - grown, 0);
  }

  private pass(bytes: Buffer): void {
    this.deliver(bytes);
    this.consumed += bytes.length;
    if (this.consumed < this.window / 4 || this.closed || this.heardEnd) return;
    // The window of a reader that keeps up grows as TCP's does in slow start, until it covers a long path.
    const growth = this.hasStalled ? 0 : Math.min(this.consumed, this.roomToGrow());
    const body = Buffer.allocUnsafe(4);
    body.writeUInt32BE(this.consumed + growth);
    this.host.spareWindow -= growth;
    this.window += growth;
    this.allowed += this.consumed + growth;
    this.consumed = 0;
    this.hasStalled = false;
    this.host.sendControl(encodeFrame(FRAME.credit, this.id, body));
  }
}
