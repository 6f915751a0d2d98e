import { asError, codeOf } from '../base/errors.ts';
import { Cancellation } from './cancellation.ts';
import { NetError } from './errors.ts';

const BEATEN = new NetError('ECANCELED', 'another attempt succeeded first');

/** Must not throw, and must give up when its cancellation fires. */
export type Attempt<T> = (cancellation: Cancellation) => Promise<T>;

export interface RaceOptions<T> {
  /** How long an attempt runs before the next one joins it. A failure starts the next one at once. */
  readonly staggerMs: number;
  readonly cancellation?: Cancellation;
  /** Frees the result of an attempt that succeeded too late. */
  readonly discard?: (loser: T) => void;
}

/** Starts attempts one after another and keeps the earlier ones alive, until one succeeds. */
export class Race<T> {
  readonly winner: Promise<T>;
  private readonly options: RaceOptions<T>;
  private readonly over = new Cancellation();
  /** Attempts not yet started. Lanes take turns, the one used longest ago first. */
  private readonly lanes: Attempt<T>[][] = [];
  private win!: (value: T) => void;
  private running = 0;
  private complete = false;
  private failure: Error | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(options: RaceOptions<T>) {
    this.options = options;
    this.winner = new Promise((resolve, reject) => {
      this.win = resolve;
      this.over.onCancel(reject);
    });
    const unlink = options.cancellation?.onCancel((reason) => this.over.cancel(reason));
    this.over.onCancel(() => {
      clearTimeout(this.timer);
      unlink?.();
    });
  }

  /** Adds a lane, which has the next turn. */
  enter(attempts: Attempt<T>[]): void {
    if (attempts.length > 0) this.lanes.unshift([...attempts]);
    if (!this.timer) this.advance();
  }

  /** No more lanes will come. `error` is the outcome if there was no attempt at all. */
  closeEntries(error?: Error): void {
    this.complete = true;
    this.failure ??= error;
    if (this.running === 0) this.advance();
  }

  private advance(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.over.reason) return;
    const lane = this.lanes.shift();
    const attempt = lane?.shift();
    if (lane?.length) this.lanes.push(lane);
    if (attempt) this.start(attempt);
    else if (this.complete && this.running === 0) this.over.cancel(this.failure);
  }

  private start(attempt: Attempt<T>): void {
    this.running++;
    this.timer = setTimeout(() => this.advance(), this.options.staggerMs);
    attempt(this.over).then(
      (value) => {
        if (this.over.reason) this.options.discard?.(value);
        else this.win(value);
        this.over.cancel(BEATEN);
      },
      (error) => {
        this.running--;
        // A refusal by policy says less than the failure of something that was tried.
        if (!this.failure || codeOf(this.failure) === 'EBLOCKED') this.failure = asError(error);
        this.advance();
      },
    );
  }
}
