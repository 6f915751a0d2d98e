import { parseDuration } from '../../base/units.ts';
import type { LimitOptions } from '../../net/fields.ts';

type Options = NonNullable<LimitOptions['addresses']>;

/** The client addresses that were used lately: `count` at most. */
export class AddressLimit {
  private readonly usedAt = new Map<string, number>();
  private count = 0;
  private periodMs = 0;
  private lockoutMs = 0;
  private lockedAt = -Infinity;

  get isLocked(): boolean {
    return performance.now() < this.lockedAt + this.lockoutMs;
  }

  /** Whether there is room for fewer addresses than before, as there is the first time. */
  configure({ count, period, lockout = '0s' }: Options): boolean {
    const isTighter = this.count === 0 || count < this.count;
    if (!this.isLocked) this.lockedAt = -Infinity;
    this.count = count;
    this.periodMs = parseDuration(period);
    this.lockoutMs = parseDuration(lockout);
    for (const [host] of [...this.usedAt].sort((a, b) => b[1] - a[1]).slice(count)) this.usedAt.delete(host);
    return isTighter;
  }

  /** Notes a use. False if `host` is one too many. */
  use(host: string): boolean {
    const now = performance.now();
    if (this.usedAt.size >= this.count && !this.usedAt.has(host)) {
      for (const [other, at] of this.usedAt) if (now - at >= this.periodMs) this.usedAt.delete(other);
      if (this.usedAt.size >= this.count) return false;
    }
    this.usedAt.set(host, now);
    return true;
  }

  /** Whether there is a lock-out to start. The count begins anew after it. */
  lock(): boolean {
    if (this.lockoutMs === 0) return false;
    this.lockedAt = performance.now();
    this.usedAt.clear();
    return true;
  }
}
