import type { Volume } from '../base/tally.ts';
import { NetError } from './errors.ts';
import { copyOf } from './scratch.ts';

export interface StreamHandler {
  /** `bytes` is borrowed: it is valid only during this call. Whoever keeps it copies it, and nobody changes it. */
  onData(bytes: Buffer): void;
  /** The peer has finished sending. Writing still works. */
  onEnd(): void;
  /** Writing may go on after a `write` that returned false. */
  onDrain(): void;
  /** The last call, made once, whichever side closed. `error` tells an abort from a clean end. */
  onClose(error?: Error): void;
}

/**
 * Bytes both ways, with back-pressure, half-close, and an abort that differs from a clean end.
 *
 * A stream starts paused and delivers nothing while paused. It closes by itself once both directions have ended.
 * Every method is harmless after the close. Handlers may be called from inside any method.
 */
export abstract class Stream {
  closed = false;
  /** Why it was aborted, if it was. */
  error: Error | undefined;
  /** Told of the close whatever handler is attached. For the one who made or accepted the stream. */
  owner: { onStreamClosed(): void } | undefined;
  /** Where its bytes are counted, if anywhere. */
  volume: Volume | undefined;

  private handler: StreamHandler | undefined;
  private paused = true;
  /** What arrived while paused: one read at most, since the source is paused too. */
  private held: Buffer[] | undefined;
  private incoming: 'open' | 'ending' | 'ended' = 'open';
  private outgoing: 'open' | 'ending' | 'ended' = 'open';

  /** Whether `onEnd` has been called. */
  get ended(): boolean {
    return this.incoming === 'ended';
  }

  /** Whether `resume` would deliver bytes at once. */
  get hasData(): boolean {
    return this.held !== undefined;
  }

  /** How many bytes that would be. */
  get unreadBytes(): number {
    return this.held?.reduce((sum, bytes) => sum + bytes.length, 0) ?? 0;
  }

  /** By how much the next short write grows on its way to the socket. */
  get writeOverhead(): number {
    return 0;
  }

  /** Only for a socket of the native core that has nothing queued. */
  get descriptor(): number | undefined {
    return undefined;
  }

  /** Asks the socket below to send at once, and to take no more than `bytes` that it cannot send yet. */
  limitUnsent(_bytes: number): void {}

  /** Asks the socket below to wake us only when `bytes` have come. For a peer that never stops sending. */
  gatherReads(_bytes: number): void {}

  /** Replaces the handler, and leaves the stream paused or flowing as it was. */
  attach(handler: StreamHandler): void {
    this.handler = handler;
    if (this.closed) handler.onClose(this.error);
  }

  pause(): void {
    if (this.paused || this.closed) return;
    this.paused = true;
    this.setReading(false);
  }

  resume(): void {
    if (!this.paused || this.closed) return;
    this.paused = false;
    while (this.held && !this.paused) {
      const bytes = this.held.shift() as Buffer;
      if (this.held.length === 0) this.held = undefined;
      this.handler?.onData(bytes);
    }
    if (this.paused) return;
    if (this.incoming === 'ending') this.deliverEnd();
    else if (this.incoming === 'open') this.setReading(true);
  }

  /** Pauses, and puts a copy of `bytes`, from offset `from`, back to be delivered first. */
  unread(bytes: Buffer, from = 0): void {
    this.pause();
    if (from >= bytes.length || this.closed) return;
    const copy = copyOf(bytes, from);
    if (this.held) this.held.unshift(copy);
    else this.held = [copy];
  }

  /** `bytes` is borrowed, and always taken whole. After false, wait for `onDrain` before writing more. */
  write(bytes: Buffer): boolean {
    if (this.closed || this.outgoing !== 'open') return false;
    if (this.volume) this.volume.sent += bytes.length;
    return bytes.length === 0 || this.send(bytes);
  }

  /** Finishes sending, after all that was written. */
  end(): void {
    if (this.closed || this.outgoing !== 'open') return;
    this.outgoing = 'ending';
    this.sendEnd();
  }

  /** Lets go now, without a reset. What is still queued is lost, so this is for streams with nothing more to say. */
  close(): void {
    this.shut(undefined);
  }

  /** Lets go now, and the peer sees a reset. */
  abort(error: Error = new NetError('ECONNRESET', 'the connection was aborted')): void {
    this.shut(error);
  }

  protected abstract send(bytes: Buffer): boolean;
  /** Must lead to `endSent` once everything has left. */
  protected abstract sendEnd(): void;
  protected abstract setReading(reading: boolean): void;
  /** Frees what lies below, with a reset if there is an `error`. Called once. */
  protected abstract release(error: Error | undefined): void;

  protected deliver(bytes: Buffer): void {
    if (this.closed || bytes.length === 0) return;
    if (this.volume) this.volume.received += bytes.length;
    if (!this.paused) this.handler?.onData(bytes);
    else if (this.held) this.held.push(Buffer.from(bytes));
    else this.held = [Buffer.from(bytes)];
  }

  protected deliverEnd(): void {
    if (this.closed || this.incoming === 'ended') return;
    this.incoming = this.paused ? 'ending' : 'ended';
    if (this.paused) return;
    this.handler?.onEnd();
    if (this.outgoing === 'ended') this.close();
  }

  protected drained(): void {
    if (!this.closed) this.handler?.onDrain();
  }

  protected endSent(): void {
    this.outgoing = 'ended';
    if (this.incoming === 'ended') this.close();
  }

  /** What lies below is gone. That is clean only after both ends, and then held bytes are still delivered. */
  protected lost(error?: Error): void {
    if (this.closed) return;
    if (error || this.incoming === 'open' || this.outgoing === 'open') this.abort(error);
    else this.endSent();
  }

  private shut(error: Error | undefined): void {
    if (this.closed) return;
    this.closed = true;
    this.paused = true;
    this.error = error;
    this.held = undefined;
    this.release(error);
    this.owner?.onStreamClosed();
    this.handler?.onClose(error);
  }
}

/** A stream on top of another. It passes everything through; a subclass overrides `send` and `onData`. */
export class Layer extends Stream implements StreamHandler {
  protected readonly inner: Stream;

  /** `inner` must be open and paused. */
  constructor(inner: Stream) {
    super();
    if (inner.closed) throw inner.error ?? new NetError('ECONNRESET', 'the connection is closed');
    this.inner = inner;
    inner.attach(this);
  }

  override get writeOverhead(): number {
    return this.inner.writeOverhead;
  }

  override limitUnsent(bytes: number): void {
    this.inner.limitUnsent(bytes);
  }

  override gatherReads(bytes: number): void {
    this.inner.gatherReads(bytes);
  }

  onData(bytes: Buffer): void {
    this.deliver(bytes);
  }

  onEnd(): void {
    this.deliverEnd();
  }

  onDrain(): void {
    this.drained();
  }

  onClose(error?: Error): void {
    this.lost(error);
  }

  protected send(bytes: Buffer): boolean {
    return this.inner.write(bytes);
  }

  protected sendEnd(): void {
    this.inner.end();
  }

  protected setReading(reading: boolean): void {
    if (reading) this.inner.resume();
    else this.inner.pause();
  }

  protected release(error: Error | undefined): void {
    if (error) this.inner.abort(error);
    else this.inner.close();
  }
}

/** A handler that does nothing, to spread overrides onto. */
export const IGNORE: StreamHandler = { onData() {}, onEnd() {}, onDrain() {}, onClose() {} };
