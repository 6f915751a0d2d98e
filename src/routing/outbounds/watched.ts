import { type Deadlines, Wait } from '../../base/deadlines.ts';
import { codeOf } from '../../base/errors.ts';
import { LateDialError } from '../../net/resending.ts';
import { Layer, type Stream } from '../../net/stream.ts';

/** A client that gives up sooner than this says nothing about the member. */
const IMPATIENT_MS = 1000;

export interface Verdicts {
  /** `waitedMs` counts from the first write, and is absent when the target spoke first. */
  answered(waitedMs: number | undefined): void;
  /** May be followed by `answered`. */
  unanswered(): void;
  dialFailed(error: Error): void;
}

/** Tells a group whether a byte came back through a member. */
export class WatchedStream extends Layer {
  private readonly patience: Deadlines;
  private readonly wait = new Wait(() => this.verdicts?.unanswered());
  /** Absent once a byte has come. */
  private verdicts: Verdicts | undefined;
  private wroteAt: number | undefined;

  constructor(inner: Stream, patience: Deadlines, verdicts: Verdicts) {
    super(inner);
    this.patience = patience;
    this.verdicts = verdicts;
  }

  override onData(bytes: Buffer): void {
    const { verdicts, wroteAt } = this;
    if (verdicts) {
      this.verdicts = undefined;
      this.patience.remove(this.wait);
      verdicts.answered(wroteAt === undefined ? undefined : performance.now() - wroteAt);
    }
    super.onData(bytes);
  }

  override onEnd(): void {
    this.stopWaiting(true);
    super.onEnd();
  }

  override onClose(error?: Error): void {
    if (this.closed) return;
    if (error instanceof LateDialError) this.verdicts?.dialFailed(error.cause);
    this.stopWaiting(!(error instanceof LateDialError));
    super.onClose(error);
  }

  protected override send(bytes: Buffer): boolean {
    if (this.verdicts && this.wroteAt === undefined) {
      this.wroteAt = performance.now();
      this.patience.push(this.wait);
    }
    return super.send(bytes);
  }

  protected override release(error: Error | undefined): void {
    if (this.wait.chain)
      this.stopWaiting(codeOf(error) === 'ETIMEDOUT' || performance.now() - this.wait.since >= IMPATIENT_MS);
    super.release(error);
  }

  private stopWaiting(counts: boolean): void {
    if (!this.wait.chain) return;
    this.patience.remove(this.wait);
    if (counts) this.verdicts?.unanswered();
  }
}
