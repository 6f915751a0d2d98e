import { BoundedMap } from './bounded-map.ts';

const MOST_SUBJECTS = 10_000;

/** Lets each subject do something `most` times in any span of `periodMs`. */
export class Allowance {
  private readonly times = new BoundedMap<string, number[]>(MOST_SUBJECTS);
  private readonly most: number;
  private readonly periodMs: number;

  constructor(most: number, periodMs: number) {
    this.most = most;
    this.periodMs = periodMs;
  }

  /** Milliseconds until `subject` may again: 0 if it may now. */
  waitOf(subject: string): number {
    const oldest = this.times.get(subject)?.at(-this.most) ?? -Infinity;
    return Math.max(0, oldest + this.periodMs - performance.now());
  }

  spend(subject: string): void {
    this.times.set(subject, [...(this.times.get(subject) ?? []), performance.now()].slice(-this.most));
  }
}
