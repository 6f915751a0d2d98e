import type { Direction, Shape } from './shape.ts';

/**
 * Which rate an adaptive direction wants next. The pacer takes that up only at an epoch's boundary, which is what bounds
 * the leak; this only tries to be useful within that bound.
 */
export class Ladder {
  private readonly rates: readonly number[];
  private readonly epochMs: number;
  private readonly holdMs: number;
  private windowStart = 0;
  private sentInWindow = 0;
  private neededAt = -Infinity;
  private lastRate = 0;
  private climbing = false;

  constructor({ epochMs, holdEpochs }: Shape, { rates }: Direction) {
    this.rates = rates;
    this.epochMs = epochMs;
    this.holdMs = epochMs * holdEpochs;
  }

  /** `sent` is the real bytes since the last call, and `rate` the one in force. */
  choose(now: number, rate: number, sent: number, backlog: number): number {
    const top = this.rates.at(-1) as number;
    const lower = this.rates.findLast((each) => each < rate) ?? rate;
    // After a climb the rate is held. On the way down each rung lasts one epoch.
    if (rate > this.lastRate && rate !== this.rates[0]) this.neededAt = now;
    if (rate !== this.lastRate) this.climbing = false;
    this.lastRate = rate;
    if (now - this.windowStart >= this.epochMs) [this.windowStart, this.sentInWindow] = [now, 0];
    this.sentInWindow += sent;

    const inAnEpoch = (each: number): number => (each * this.epochMs) / 1000;
    // A backlog says nothing of how much is still to come, so the climb goes all the way.
    if (backlog > inAnEpoch(rate) / 2 && rate < top) this.climbing = true;
    if (this.climbing) return top;
    // The lowest rung's slots are so far apart that they slow a handshake or a few requests long before they are full.
    const [lowest, second] = this.rates as [number, number];
    const demand = this.sentInWindow + backlog;
    if (demand > inAnEpoch(lower) / (lower === lowest ? 4 : 2)) this.neededAt = now;
    if (rate === lowest) return now - this.neededAt < this.epochMs ? second : lowest;
    return now - this.neededAt >= this.holdMs ? lower : rate;
  }
}
