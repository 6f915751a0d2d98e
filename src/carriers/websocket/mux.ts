// Streams inside v2ray's mux. It has no windows, so a session that is not read stops the others on its connection.
import { asError } from '../../base/errors.ts';
import { NetError } from '../../net/errors.ts';
import { borrowScratch, MAX_READ_BYTES, returnScratch } from '../../net/scratch.ts';
import { Stream, type StreamHandler } from '../../net/stream.ts';
import { END, KEEP, MAX_DATA_BYTES, MuxReader, type MuxSink, NEW, overheadOf, writeMuxFrame } from './mux-frames.ts';

/** At once. v2ray opens 128 in a connection's whole life. */
const MAX_SESSIONS = 128;
/** What a paused session takes, beyond one read, before it stops the connection. */
const MAX_HELD_BYTES = 64 * 1024;
/** What a piece counts as at least, which bounds their number too. */
const PIECE_BYTES = 256;
/** A client that opens and ends sessions without reading would have their Ends pile up. */
const MAX_UNSENT_SIGNALS = 4 * MAX_SESSIONS;

const cut = (): Error => new NetError('ECONNRESET', 'the other side has dropped this mux session');

class Session extends Stream {
  private readonly mux: Mux;
  private readonly id: number;
  /** Of its next frame. */
  private status: number;
  private isReading = false;
  private heldBytes = 0;
  private hasSeenEnd = false;

  constructor(mux: Mux, id: number, status: number) {
    super();
    this.mux = mux;
    this.id = id;
    this.status = status;
  }

  override get writeOverhead(): number {
    return overheadOf(this.status) + this.mux.wire.writeOverhead;
  }

  override limitUnsent(bytes: number): void {
    this.mux.wire.limitUnsent(bytes);
  }

  /** Tells the server of the session, unless data has. */
  announce(): void {
    if (this.status !== NEW) return;
    this.status = KEEP;
    this.mux.signal(this.id, NEW);
  }

  receive(bytes: Buffer): void {
    if (this.hasSeenEnd) return;
    if (!this.isReading) this.heldBytes += Math.max(bytes.length, PIECE_BYTES);
    if (this.heldBytes > MAX_HELD_BYTES) this.mux.stall(this);
    this.deliver(bytes);
  }

  /** To v2ray an End closes both directions, and it answers further data with another. So the first is a half-close. */
  finish(hasError: boolean): void {
    if (hasError || (this.hasSeenEnd && this.status !== END)) this.abort(cut());
    this.hasSeenEnd = true;
    this.mux.unstall(this);
    this.deliverEnd();
  }

  /** What has arrived whole is still delivered. */
  orphan(error: Error | undefined): void {
    if (this.hasSeenEnd) this.drained();
    else this.abort(error ?? cut());
  }

  wake(): void {
    this.drained();
  }

  protected send(bytes: Buffer): boolean {
    if (this.mux.isOver) {
      this.abort(cut());
      return false;
    }
    const out = borrowScratch();
    let hasRoom = true;
    try {
      for (let at = 0, end = 0; at < bytes.length; at += MAX_DATA_BYTES) {
        end = writeMuxFrame(this.id, this.status, bytes.subarray(at, at + MAX_DATA_BYTES), out, end);
        this.status = KEEP;
        if (end < MAX_READ_BYTES / 2 && at + MAX_DATA_BYTES < bytes.length) continue;
        hasRoom = this.mux.wire.write(out.subarray(0, end));
        end = 0;
      }
    } finally {
      returnScratch(out);
    }
    return hasRoom;
  }

  protected sendEnd(): void {
    this.announce();
    this.status = END;
    this.mux.signal(this.id, END);
    this.endSent();
  }

  protected setReading(reading: boolean): void {
    this.isReading = reading;
    if (!reading) return;
    this.heldBytes = 0;
    this.mux.unstall(this);
  }

  protected release(error: Error | undefined): void {
    if (this.status === KEEP || (error && this.status === END)) this.mux.signal(this.id, END, error);
    this.mux.forget(this.id, this);
  }
}

class Mux implements StreamHandler, MuxSink {
  readonly wire: Stream;
  readonly sessions = new Map<number, Session>();
  isOver = false;
  private readonly reader = new MuxReader(this);
  private readonly stalled = new Set<Stream>();
  private unsentSignals = 0;
  /** Absent in a client. */
  private readonly accept: ((session: Stream) => void) | undefined;

  constructor(wire: Stream, accept?: (session: Stream) => void) {
    this.wire = wire;
    this.accept = accept;
  }

  start(): void {
    this.wire.attach(this);
    this.wire.resume();
  }

  signal(id: number, status: number, error?: Error): void {
    const out = Buffer.allocUnsafe(overheadOf(status));
    if (this.wire.write(out.subarray(0, writeMuxFrame(id, status, error, out)))) return;
    if (++this.unsentSignals > MAX_UNSENT_SIGNALS) this.wire.abort(new NetError('EPROTO', 'the mux is not being read'));
  }

  stall(cause: Stream): void {
    this.stalled.add(cause);
    this.wire.pause();
  }

  unstall(cause: Stream): void {
    if (this.stalled.delete(cause) && this.stalled.size === 0) this.wire.resume();
  }

  /** A client's connection has one session, and ends with it. */
  forget(id: number, session: Session): void {
    this.sessions.delete(id);
    if (!this.accept && session.error) this.wire.abort(session.error);
    else if (!this.accept) this.wire.end();
    this.unstall(session);
  }

  onData(bytes: Buffer): void {
    try {
      this.reader.read(bytes);
    } catch (error) {
      this.wire.abort(asError(error));
    }
  }

  onEnd(): void {
    this.onClose();
    this.wire.end();
  }

  onDrain(): void {
    this.unsentSignals = 0;
    for (const session of this.sessions.values()) session.wake();
  }

  onClose(error?: Error): void {
    this.isOver = true;
    for (const session of this.sessions.values()) session.orphan(error);
  }

  onOpen(id: number): void {
    if (!this.accept || this.wire.closed) return;
    if (this.sessions.has(id)) throw new NetError('EPROTO', 'a mux session is opened twice');
    if (this.sessions.size >= MAX_SESSIONS) throw new NetError('EPROTO', `more than ${MAX_SESSIONS} mux sessions`);
    const session = new Session(this, id, KEEP);
    this.sessions.set(id, session);
    this.accept(session);
  }

  onBytes(id: number, bytes: Buffer): void {
    this.sessions.get(id)?.receive(bytes);
  }

  onFinish(id: number, hasError: boolean): void {
    this.sessions.get(id)?.finish(hasError);
  }
}

/** Calls `accept` with each session that the client opens, paused. */
export function serveMux(wire: Stream, accept: (session: Stream) => void): void {
  new Mux(wire, accept).start();
}

/** The only session of `wire`. Unless it `sendsAtOnce`, the server hears of it now, so that it can speak first. */
export function soleSession(wire: Stream, sendsAtOnce = false): Stream {
  const mux = new Mux(wire);
  const session = new Session(mux, 1, NEW);
  mux.sessions.set(1, session);
  if (!sendsAtOnce) session.announce();
  mux.start();
  return session;
}
