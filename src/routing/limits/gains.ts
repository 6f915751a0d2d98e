import type { Account, Traffic } from './usage.ts';

/** For how long other threads may still add to an account that this one has dropped. */
const STRAGGLER_MS = 60_000;

interface Mark {
  readonly account: Account;
  droppedAt: number | undefined;
}

/** Hands out what some accounts have gained. A lone engine does not look at those that have gained nothing. */
export class Gains {
  private readonly marks = new Map<string, Mark>();
  private readonly due = new Map<string, Mark>();
  private readonly takes: boolean;

  /** One that never `takes` keeps nothing. */
  constructor(takes: boolean) {
    this.takes = takes;
  }

  follow(name: string, account: Account): void {
    if (!this.takes) return;
    account.follow();
    let mark = this.marks.get(name);
    if (mark?.account !== account) {
      mark = { account, droppedAt: undefined };
      this.marks.set(name, mark);
      this.awaitGrowth(name, mark);
    }
    mark.droppedAt = undefined;
  }

  /** The next `take` still has its last bytes. */
  drop(name: string): void {
    const mark = this.marks.get(name);
    if (!mark) return;
    mark.droppedAt = performance.now();
    this.due.set(name, mark);
  }

  take(): Map<string, Traffic> {
    const gains = new Map<string, Traffic>();
    const now = performance.now();
    for (const [name, mark] of this.due) {
      const { account, droppedAt } = mark;
      if (account.hasGained) gains.set(name, account.take());
      if (account.isShared && now - (droppedAt ?? now) < STRAGGLER_MS) continue;
      this.due.delete(name);
      account.onGrowth = undefined;
      if (droppedAt === undefined) this.awaitGrowth(name, mark);
      else this.marks.delete(name);
    }
    return gains;
  }

  private awaitGrowth(name: string, mark: Mark): void {
    if (mark.account.isShared) this.due.set(name, mark);
    else {
      mark.account.onGrowth = () => {
        mark.account.onGrowth = undefined;
        this.due.set(name, mark);
      };
    }
  }
}
