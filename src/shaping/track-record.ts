// How an outbound's sessions, or its links, have fared: what the user is told of that, and when to try again.
import { codeOf, messageOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { throttled } from '../base/throttle.ts';
import { randomBelow } from '../crypto/random.ts';
import { NetError } from '../net/errors.ts';
import { SessionRefused } from './client-session.ts';

const FIRST_BACKOFF_MS = 250;
const MOST_BACKOFF_MS = 8000;

const SAID = {
  session: { up: 'the session is up', down: 'no session: nothing is sent until there is one' },
  link: { up: 'the datagram link is up', down: 'no datagram link: no UDP is sent until there is one' },
};

export class TrackRecord {
  hasBeenWelcome = false;
  /** Since the last welcome. */
  failures = 0;
  private readonly kind: keyof typeof SAID;
  private readonly log: Log;
  private readonly warn: Log['warn'];
  private verdict: Promise<void> | undefined;
  private giveVerdict: ((refusal?: Error) => void) | undefined;

  constructor(kind: keyof typeof SAID, log: Log) {
    this.kind = kind;
    this.log = log;
    this.warn = throttled(log.warn);
  }

  get wasAskedForVerdict(): boolean {
    return this.verdict !== undefined;
  }

  /** Resolves with the first welcome, or rejects with a refusal that comes before it. */
  firstVerdict(): Promise<void> {
    if (this.verdict) return this.verdict;
    this.verdict = new Promise((resolve, reject) => {
      this.giveVerdict = (refusal) => (refusal ? reject(refusal) : resolve());
      if (this.hasBeenWelcome) resolve();
    });
    // Failures are logged where they happen, and not every caller waits.
    this.verdict.catch(() => {});
    return this.verdict;
  }

  welcomed(isPacedByLoop: boolean): void {
    const { kind, log } = this;
    if (this.failures > 0) log.info(SAID[kind].up);
    if (!this.hasBeenWelcome && isPacedByLoop) {
      log.warn(
        `an event loop paces this ${kind}: sizes and volume are hidden, but timing may show some of the traffic`,
      );
    }
    this.hasBeenWelcome = true;
    this.failures = 0;
    this.giveVerdict?.();
  }

  ended(error: Error): void {
    if (error instanceof SessionRefused) this.giveVerdict?.(error);
  }

  /** Returns the milliseconds until the next try. */
  failed(error: Error): number {
    this.warn(SAID[this.kind].down, { cause: error instanceof NetError ? messageOf(error) : codeOf(error) });
    const most = Math.min(FIRST_BACKOFF_MS * 2 ** this.failures++, MOST_BACKOFF_MS);
    return most / 2 + randomBelow(most / 2);
  }
}
