// Many streams in one connection. The format has no flow control, so while too much waits for slow readers the whole
// connection is not read. Nor has it a half-close: the end of either direction ends both.
import { ByteQueue } from '../../base/byte-queue.ts';
import { asError } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import { Backlog, type Debtor } from '../../net/backlog.ts';
import { NetError } from '../../net/errors.ts';
import { Stream, type StreamHandler } from '../../net/stream.ts';
import { Framer } from './framer.ts';
import { closeFrame, dataFrames, type Frame, openFrame, readFrames } from './mux-frames.ts';
import { malformed } from './preset.ts';

export const MAX_STREAMS = 1024;
/** For all the streams of a connection together. One read may come on top. */
export const MAX_QUEUED_BYTES = 4 * 1024 * 1024;
/** When no reader takes anything for so long, the stream with the longest queue is reset, to free the others. */
export const STALL_MS = 30_000;
/** A peer that reads nothing could otherwise make us queue a close for every open that it sends. */
const MAX_UNREAD_CLOSES = 4 * MAX_STREAMS;

class MuxStream extends Stream {
  readonly inbox = new ByteQueue();
  /** One side has said close. */
  isOver = false;
  private readonly session: MuxSession;
  private readonly id: number;
  private readonly backlog: Backlog | undefined;
  private isReading = false;

  constructor(session: MuxSession, id: number, debtor?: Debtor) {
    super();
    this.backlog = debtor && new Backlog(this, debtor);
    this.session = session;
    this.id = id;
  }

  receive(data: Buffer): void {
    if (this.isOver) return;
    if (this.isReading && this.inbox.size === 0) this.deliver(data);
    else {
      this.inbox.push(data);
      this.session.countQueued(data.length);
      this.backlog?.growTo(this.inbox.heldBytes);
    }
  }

  receiveClose(): void {
    this.isOver = true;
    if (this.inbox.size === 0) this.deliverEnd();
  }

  wake(): void {
    this.drained();
  }

  protected send(data: Buffer): boolean {
    if (!this.isOver) return this.session.write(dataFrames(this.id, data), this);
    // What the peer sent before its close is delivered first.
    if (this.ended) this.abort(new NetError('ECONNRESET', 'the other side has closed the stream'));
    return true;
  }

  protected sendEnd(): void {
    if (!this.isOver) this.session.sendClose(this.id);
    this.receiveClose();
    this.endSent();
  }

  protected setReading(reading: boolean): void {
    this.isReading = reading;
    while (this.isReading && this.inbox.size > 0) {
      const data = this.inbox.shift();
      this.session.countQueued(-data.length);
      this.backlog?.shrinkTo(this.inbox.heldBytes);
      this.deliver(data);
    }
    if (this.isReading && this.isOver) this.deliverEnd();
  }

  protected release(): void {
    this.isReading = false;
    if (!this.isOver) this.session.sendClose(this.id);
    this.isOver = true;
    this.session.countQueued(-this.inbox.size);
    this.inbox.clear();
    this.backlog?.shrinkTo(0);
    this.session.forget(this.id, this);
  }
}

export interface MuxOwner {
  /** A server's streams share a budget. */
  readonly debtor?: Debtor;
  /** Absent on a client, to which nobody may open a stream. */
  onOpen?(stream: Stream, target: Address): void;
  /** Its last stream has gone. */
  onIdle(): void;
  onClose?(): void;
}

export class MuxSession implements StreamHandler {
  readonly wire: Stream;
  private readonly owner: MuxOwner;
  private readonly framer = new Framer(readFrames);
  private readonly streams = new Map<number, MuxStream>();
  private readonly writers = new Set<MuxStream>();
  private queued = 0;
  private unreadCloses = 0;
  /** Runs while the wire is paused. */
  private stall: NodeJS.Timeout | undefined;

  constructor(wire: Stream, owner: MuxOwner) {
    this.wire = wire;
    this.owner = owner;
  }

  get size(): number {
    return this.streams.size;
  }

  listen(): void {
    this.wire.attach(this);
    this.wire.resume();
  }

  open(id: number, target: Address): Stream {
    const stream = new MuxStream(this, id);
    this.streams.set(id, stream);
    this.wire.write(openFrame(id, target));
    return stream;
  }

  onData(bytes: Buffer): void {
    try {
      for (const frame of this.framer.feed(bytes)) if (!this.wire.closed) this.receive(frame);
    } catch (error) {
      this.wire.abort(asError(error));
    }
  }

  onEnd(): void {
    this.wire.close();
  }

  onDrain(): void {
    this.unreadCloses = 0;
    const writers = [...this.writers];
    this.writers.clear();
    for (const stream of writers) stream.wake();
  }

  onClose(error?: Error): void {
    clearTimeout(this.stall);
    this.stall = undefined;
    this.owner.onClose?.();
    for (const stream of [...this.streams.values()]) if (!stream.isOver) stream.abort(error);
  }

  write(frames: Buffer, writer: MuxStream): boolean {
    const wantsMore = this.wire.write(frames);
    if (!wantsMore && !writer.closed) this.writers.add(writer);
    return wantsMore;
  }

  sendClose(id: number): void {
    if (!this.wire.write(closeFrame(id)) && ++this.unreadCloses > MAX_UNREAD_CLOSES) this.wire.abort();
  }

  forget(id: number, stream: MuxStream): void {
    this.streams.delete(id);
    this.writers.delete(stream);
    if (this.size === 0 && !this.wire.closed) this.owner.onIdle();
  }

  countQueued(change: number): void {
    this.queued += change;
    if (this.queued <= MAX_QUEUED_BYTES) {
      if (!this.stall) return;
      clearTimeout(this.stall);
      this.stall = undefined;
      // Not from inside a read, whose other frames would be overtaken.
      queueMicrotask(() => this.stall || this.wire.resume());
    } else if (this.stall) {
      if (change < 0) this.stall.refresh();
    } else if (!this.wire.closed) {
      this.wire.pause();
      this.stall = setTimeout(() => this.resetFullest(), STALL_MS).unref();
    }
  }

  private resetFullest(): void {
    const [fullest] = [...this.streams.values()].sort((a, b) => b.inbox.size - a.inbox.size);
    fullest?.abort(new NetError('ETIMEDOUT', 'its reader holds up the other streams'));
  }

  private receive({ id, target, data }: Frame): void {
    const known = this.streams.get(id);
    if (data) known?.receive(data);
    else if (!target) known?.receiveClose();
    else if (known || !this.owner.onOpen) throw malformed('a mux stream is opened twice, or by the server');
    else if (this.size >= MAX_STREAMS) this.sendClose(id);
    else {
      const stream = new MuxStream(this, id, this.owner.debtor);
      this.streams.set(id, stream);
      this.owner.onOpen(stream, target);
    }
  }
}
