import type { Cancellation } from '../../net/cancellation.ts';
import { NetError } from '../../net/errors.ts';
import { Race } from '../../net/race.ts';
import type { Upstream } from './upstream.ts';

const STAGGER_MS = 1000;

/** Upstreams that stand in for each other. The last to answer is asked first, so a dead one costs a single wait. */
export class NameServers {
  private upstreams: readonly Upstream[];

  constructor(upstreams: readonly Upstream[]) {
    this.upstreams = upstreams;
  }

  /** The first reply that `read` accepts. When it throws, the next server is asked at once. */
  async ask<T>(query: Buffer, read: (reply: Buffer) => T, cancellation: Cancellation): Promise<T> {
    const race = new Race<{ upstream: Upstream; value: T }>({ staggerMs: STAGGER_MS, cancellation });
    race.enter(
      this.upstreams.map((upstream) => async (own) => ({ upstream, value: read(await upstream(query, own)) })),
    );
    race.closeEntries(this.upstreams.length > 0 ? undefined : new NetError('ENOTFOUND', 'no name server is known'));
    const { upstream, value } = await race.winner;
    this.upstreams = [upstream, ...this.upstreams.filter((other) => other !== upstream)];
    return value;
  }
}
