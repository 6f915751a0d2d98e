import { Chain, Link } from './chain.ts';

export abstract class Waiter extends Link {
  since = 0;
  abstract onDeadline(): void;
}

/** A waiter for one who cannot be a waiter itself. */
export class Wait extends Waiter {
  readonly onDeadline: () => void;

  constructor(onDeadline: () => void) {
    super();
    this.onDeadline = onDeadline;
  }
}

/** Waiters that all have the same time, and so expire in order, on one timer. It keeps no process alive. */
export class Deadlines<Item extends Waiter = Waiter> extends Chain<Item> {
  private ms: number;
  private timer: NodeJS.Timeout | undefined;

  constructor(ms: number) {
    super();
    this.ms = ms;
  }

  /** Starts the item's time anew. */
  override push(item: Item): void {
    super.push(item);
    item.since = Math.ceil(performance.now());
    if (!this.timer) this.arm(this.ms);
  }

  /** Applies to those who wait already. */
  setTime(ms: number): void {
    this.ms = ms;
    if (this.timer) this.arm(0);
  }

  private arm(ms: number): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.expire(), ms).unref();
  }

  private expire(): void {
    for (let item = this.first; item; item = this.first) {
      const left = item.since + this.ms - performance.now();
      if (left > 0) {
        this.arm(left);
        return;
      }
      this.remove(item);
      item.onDeadline();
    }
    this.timer = undefined;
  }
}
