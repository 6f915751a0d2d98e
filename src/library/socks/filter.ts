// A target's stream with the caller's transforms in it.
import { type Duplex, PassThrough } from 'node:stream';
import { Layer, type Stream } from '../../net/stream.ts';
import { hookFailed } from './hooks.ts';

export interface Transforms {
  readonly up?: Duplex;
  readonly down?: Duplex;
}

/** What is written passes through `up`, and what is read through `down`, with back-pressure and half-close. */
export class Filter extends Layer {
  private readonly up: Duplex;
  private readonly down: Duplex;
  private readonly report: (error: Error) => void;

  constructor(
    inner: Stream,
    { up = new PassThrough(), down = new PassThrough() }: Transforms,
    report: (error: Error) => void,
  ) {
    super(inner);
    this.up = up;
    this.down = down;
    this.report = report;
    down.pause();
    this.take(down, (bytes) => this.deliver(bytes));
    down.on('end', () => this.deliverEnd());
    down.on('drain', () => inner.resume());
    this.take(up, (bytes) => inner.write(bytes) || up.pause());
    up.on('end', () => inner.end());
    up.on('drain', () => this.drained());
    up.resume();
  }

  override onData(bytes: Buffer): void {
    this.guarded(() => this.down.write(Buffer.from(bytes)) || this.inner.pause());
  }

  override onEnd(): void {
    this.guarded(() => this.down.end());
  }

  override onDrain(): void {
    this.up.resume();
  }

  /** After a clean close, `down` may still have bytes to give. */
  override onClose(error?: Error): void {
    if (error || !this.inner.ended) this.abort(error);
    else this.endSent();
  }

  protected override send(bytes: Buffer): boolean {
    return this.guarded(() => this.up.write(Buffer.from(bytes))) === true;
  }

  protected override sendEnd(): void {
    this.guarded(() => this.up.end());
  }

  protected override setReading(reading: boolean): void {
    if (reading) this.down.resume();
    else this.down.pause();
    if (reading && !this.down.writableNeedDrain) this.inner.resume();
  }

  protected override release(error: Error | undefined): void {
    super.release(error);
    this.up.destroy();
    this.down.destroy();
  }

  private take(transform: Duplex, pass: (bytes: Buffer) => void): void {
    transform.on('data', (chunk) => this.guarded(() => pass(Buffer.isBuffer(chunk) ? chunk : Buffer.from(chunk))));
    transform.on('error', (error) => this.fail(error));
    transform.on('close', () => transform.readableEnded || this.fail('a transform was destroyed'));
  }

  /** A transform runs inside `write`, so what it throws comes out here. */
  private guarded(work: () => unknown): unknown {
    try {
      return work();
    } catch (error) {
      return this.fail(error);
    }
  }

  private fail(cause: unknown): void {
    if (this.closed) return;
    const error = hookFailed('stream', cause);
    this.report(error);
    this.abort(error);
  }
}
