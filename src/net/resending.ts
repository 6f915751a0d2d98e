// A stream that can move to a new connection until the first byte comes back.
import { type Deadlines, Wait } from '../base/deadlines.ts';
import { asError } from '../base/errors.ts';
import { Cancellation } from './cancellation.ts';
import { NetError } from './errors.ts';
import { Stream, type StreamHandler } from './stream.ts';

/** A write that finds this much kept already ends the keeping, so the buffer holds at most one write more. */
const MAX_KEPT_BYTES = 64 * 1024;
const MAX_KEPT_WRITES = 256;

/** Aborts a stream whose dial has failed after it was returned. Another connection may take its bytes. */
export class LateDialError extends Error {
  readonly code: string | undefined;
  override readonly cause: Error;

  constructor(cause: Error & { code?: string }) {
    super(cause.message);
    this.code = cause.code;
    this.cause = cause;
  }
}

export interface ResendPlan {
  /** Whether a connection that has failed with `error`, or without one has only been silent, is replaced. */
  wants(error: Error | undefined): boolean;
  redial(cancellation: Cancellation): Promise<Stream>;
  /** How long a connection may be silent after its first write. */
  readonly patience?: Deadlines;
}

export class ResendingStream extends Stream implements StreamHandler {
  private readonly plan: ResendPlan;
  private readonly silence = new Wait(() => this.onSilence());
  /** Absent during a redial. */
  private inner: Stream | undefined;
  private redialling: Cancellation | undefined;
  /** All that was written, for as long as a move is possible. */
  private kept: Buffer[] | undefined = [];
  private keptBytes = 0;
  private reading = false;
  private hasEnded = false;

  /** `first` must be paused. */
  constructor(first: Stream, plan: ResendPlan) {
    super();
    this.plan = plan;
    this.inner = first;
    first.attach(this);
  }

  onData(bytes: Buffer): void {
    if (this.kept) this.settle();
    this.deliver(bytes);
  }

  onEnd(): void {
    this.settle();
    this.deliverEnd();
  }

  onDrain(): void {
    this.drained();
  }

  onClose(error?: Error): void {
    if (!this.inner || this.closed) return;
    if (error && this.kept && this.plan.wants(error)) this.move();
    else this.lost(error);
  }

  protected send(bytes: Buffer): boolean {
    const { inner, kept } = this;
    if (kept && inner && (this.keptBytes >= MAX_KEPT_BYTES || kept.length >= MAX_KEPT_WRITES)) this.settle();
    else if (kept) {
      this.keptBytes += bytes.length;
      if (kept.push(Buffer.from(bytes)) === 1 && inner) this.plan.patience?.push(this.silence);
    }
    return inner?.write(bytes) ?? false;
  }

  protected sendEnd(): void {
    this.hasEnded = true;
    this.inner?.end();
  }

  protected setReading(reading: boolean): void {
    this.reading = reading;
    if (reading) this.inner?.resume();
    else this.inner?.pause();
  }

  protected release(error: Error | undefined): void {
    this.settle();
    this.redialling?.cancel(error);
    if (error) this.inner?.abort(error);
    else this.inner?.close();
  }

  /** Stays with this connection. */
  private settle(): void {
    this.kept = undefined;
    this.plan.patience?.remove(this.silence);
  }

  private onSilence(): void {
    // While nobody reads, an answer may be waiting.
    if (!this.reading) this.plan.patience?.push(this.silence);
    else if (this.plan.wants(undefined)) this.move();
    else this.settle();
  }

  private move(): void {
    const { inner: old } = this;
    this.inner = undefined;
    this.plan.patience?.remove(this.silence);
    // First, so that a group below knows of the silence when it chooses again.
    old?.abort(new NetError('ETIMEDOUT', 'no byte came back in time'));
    this.redialling = new Cancellation();
    this.plan.redial(this.redialling).then(
      (next) => this.adopt(next),
      (error) => this.abort(asError(error)),
    );
  }

  private adopt(next: Stream): void {
    this.redialling = undefined;
    if (this.closed) {
      next.abort();
      return;
    }
    this.inner = next;
    const opening = Buffer.concat(this.kept ?? []);
    if (opening.length > 0) this.plan.patience?.push(this.silence);
    next.attach(this);
    const wantsMore = next.write(opening);
    if (this.hasEnded) next.end();
    if (this.reading) next.resume();
    if (wantsMore) this.drained();
  }
}
