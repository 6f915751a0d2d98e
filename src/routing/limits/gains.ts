import type { Account, Traffic } from './usage.ts';

/** For how long other threads may still add to an account that this one has dropped. */
const STRAGGLER_MS = 60_000;

interface Mark {
  readonly account: Account;
  droppedAt: number | undefined;
}

/** Hands out what some accounts have gained, without looking at those that have gained nothing. */
export class Gains {
  private readonly marks = new Map<string, Mark>();
  private readonly due = new Map<string, Mark>();

  follow(name: string, account: Account): void {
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

  /** `elsewhere` is what `grown` has returned in other threads. */
  take(elsewhere: Iterable<string> = []): Map<string, Traffic> {
    const gains = new Map<string, Traffic>();
    for (const name of new Set([...elsewhere, ...this.due.keys()])) {
      const account = this.marks.get(name)?.account;
      if (account?.hasGained) gains.set(name, account.take());
    }
    this.settle(STRAGGLER_MS);
    return gains;
  }

  /** For a thread that leaves the taking to another: the names that may have gained here since the last call. */
  grown(): string[] {
    const names = [...this.due.keys()];
    this.settle(0);
    return names;
  }

  private settle(lingerMs: number): void {
    const now = performance.now();
    for (const [name, mark] of this.due) {
      const { account, droppedAt } = mark;
      if (droppedAt !== undefined && account.isShared && now - droppedAt < lingerMs) continue;
      this.due.delete(name);
      account.onGrowth = undefined;
      if (droppedAt === undefined) this.awaitGrowth(name, mark);
      else this.marks.delete(name);
    }
  }

  private awaitGrowth(name: string, mark: Mark): void {
    mark.account.onGrowth = () => {
      mark.account.onGrowth = undefined;
      this.due.set(name, mark);
    };
  }
}
