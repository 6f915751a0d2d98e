// A QUIC connection and its streams, as the main process sees them.
import { asError } from '../../base/errors.ts';
import { NetError } from '../../net/errors.ts';
import { poison } from '../../net/scratch.ts';
import { Stream } from '../../net/stream.ts';
import { creditOf, Kind, type Pipe, WINDOW_BYTES } from './pipe.ts';

const MAX_MESSAGE_BYTES = 64 * 1024;

export class QuicStream extends Stream {
  private readonly link: Link;
  private readonly id: number;
  private unsent = 0;
  private window = WINDOW_BYTES;
  private isBlocked = false;
  private isReading = false;
  private uncredited = 0;
  private isEnding = false;
  private isDone = false;

  constructor(link: Link, id: number) {
    super();
    this.link = link;
    this.id = id;
    link.streams.set(id, this);
  }

  override limitUnsent(bytes: number): void {
    this.window = Math.min(Math.max(bytes, 1), WINDOW_BYTES);
  }

  onMessage(kind: number, body: Buffer): void {
    if (kind === Kind.Data) {
      this.uncredited += body.length;
      if (this.uncredited > WINDOW_BYTES) throw new NetError('EPROTO', 'the QUIC process has overrun a window');
      this.deliver(body);
      poison(body);
      this.credit();
    } else if (kind === Kind.Credit) {
      this.unsent -= body.readUInt32BE();
      if (!this.isBlocked || this.unsent >= this.window) return;
      this.isBlocked = false;
      this.drained();
    } else if (kind === Kind.End) this.deliverEnd();
    else if (kind === Kind.Done) {
      this.isDone = true;
      if (this.isEnding) this.endSent();
      else if (this.isBlocked) this.drained();
    } else this.abort(new NetError('ECONNRESET', 'the QUIC stream was reset'));
  }

  onLinkClosed(error: Error): void {
    if (!this.isDone) this.abort(error);
  }

  protected send(bytes: Buffer): boolean {
    if (this.isDone) {
      // As in TCP, a write after the peer's close brings a reset, but here not before its last bytes are delivered.
      if (this.ended) this.abort();
      return !this.closed;
    }
    for (let at = 0; at < bytes.length; at += MAX_MESSAGE_BYTES) {
      this.link.tell(Kind.Data, this.id, bytes.subarray(at, at + MAX_MESSAGE_BYTES));
    }
    this.unsent += bytes.length;
    this.isBlocked ||= this.unsent >= this.window;
    return !this.isBlocked;
  }

  protected sendEnd(): void {
    this.isEnding = true;
    if (this.isDone) this.endSent();
    else this.link.tell(Kind.End, this.id);
  }

  protected setReading(reading: boolean): void {
    this.isReading = reading;
    this.credit();
  }

  protected release(error: Error | undefined): void {
    if (!this.isDone) this.link.tell(error ? Kind.Reset : Kind.Leave, this.id);
    this.link.streams.delete(this.id);
    this.link.onStreamClosed();
  }

  private credit(): void {
    if (!this.isReading || this.uncredited === 0 || this.closed) return;
    this.link.tell(Kind.Credit, this.id, creditOf(this.uncredited));
    this.uncredited = 0;
  }
}

export abstract class Link {
  readonly streams = new Map<number, QuicStream>();
  protected readonly id: number;
  protected readonly pipe: Pipe;
  protected maxDatagram = 0;
  protected isClosed = false;

  constructor(id: number, pipe: Pipe) {
    this.id = id;
    this.pipe = pipe;
  }

  tell(kind: number, stream = 0, body?: Buffer): void {
    if (!this.isClosed) this.pipe.send(kind, this.id, stream, body);
  }

  sendDatagram(bytes: Buffer): boolean {
    if (this.isClosed || bytes.length === 0 || bytes.length > this.maxDatagram || this.pipe.isCongested) return false;
    this.tell(Kind.Datagram, 0, bytes);
    return true;
  }

  onStreamMessage(kind: number, id: number, body: Buffer): void {
    const stream = this.streams.get(id);
    try {
      stream?.onMessage(kind, body);
    } catch (error) {
      stream?.abort(asError(error));
    }
  }

  onStreamClosed(): void {}

  onClosed(error: Error): void {
    this.isClosed = true;
    for (const stream of [...this.streams.values()]) stream.onLinkClosed(error);
  }
}
