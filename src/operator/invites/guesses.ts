// The limit on wrong codes.

import { Allowance } from '../../base/allowance.ts';
import { BoundedMap } from '../../base/bounded-map.ts';
import { networkOf } from '../../net/ip.ts';
import type { Claim } from '../store/store.ts';
import type { CodeKind } from './codes.ts';
import { Refusal } from './refusal.ts';

/** As long as a short code lives, so that each one faces `OVERALL` guesses at most. */
const PERIOD_MS = 15 * 60_000;
const BY_ADDRESS = 10;
const OVERALL = 100;
const MOST_WAITING = 256;
const MOST_SPENT = 1024;
const EVERYBODY = '';

/** For one kind of code, so that guesses at one never shut out the other. */
export class Guesses {
  private readonly byAddress = new Allowance(BY_ADDRESS, PERIOD_MS);
  private readonly overall: Allowance | undefined;
  /** A code that is sent again after it worked is no guess. */
  private readonly spent = new BoundedMap<string, true>(MOST_SPENT);
  private last: Promise<unknown> = Promise.resolve();
  private waiting = 0;

  constructor(kind: CodeKind) {
    // No number of addresses can guess 82 bits, and an overall limit would let anybody stop all links from working.
    if (kind === 'short') this.overall = new Allowance(OVERALL, PERIOD_MS);
  }

  /** Claims run one after another: each is counted before the next is let in, so a burst cannot overrun a limit. */
  async attempt(address: string, hash: string, claim: () => Promise<Claim>): Promise<Claim> {
    if (this.waiting >= MOST_WAITING) throw new Refusal('quota_exceeded', 'the server is busy', Date.now() + 5000);
    this.waiting++;
    const result = this.last.then(() => this.judge(networkOf(address), hash, claim)).finally(() => this.waiting--);
    this.last = result.catch(() => {});
    return result;
  }

  private async judge(network: string, hash: string, claim: () => Promise<Claim>): Promise<Claim> {
    const waitMs = Math.max(this.byAddress.waitOf(network), this.overall?.waitOf(EVERYBODY) ?? 0);
    if (waitMs > 0) throw new Refusal('quota_exceeded', 'too many wrong codes: try later', Date.now() + waitMs);
    const result = await claim();
    if ('key' in result) this.spent.set(hash, true);
    else if (result.refusal === 'invalid' && !this.spent.has(hash)) {
      this.byAddress.spend(network);
      this.overall?.spend(EVERYBODY);
    }
    return result;
  }
}
