import { BoundedMap } from '../../base/bounded-map.ts';
import { importLater } from '../../base/later.ts';
import type { Log } from '../../base/log.ts';
import { type Cancellation, withTimeout } from '../../net/cancellation.ts';
import { NetError } from '../../net/errors.ts';
import type { Family, Hosts, Resolver } from '../../net/resolver.ts';
import { fixedAddresses, type HostTable } from './hosts.ts';
import { InFlight } from './in-flight.ts';
import type { NameServers } from './name-servers.ts';
import { normalName } from './names.ts';
import { Outage } from './outage.ts';

const loadRecords = importLater(() => import('./records.ts'));

const MAX_CACHED_ANSWERS = 8192;
const MAX_QUERIES_IN_FLIGHT = 1024;
const QUERY_TIMEOUT_MS = 15_000;
/** A floor, so that a burst of connections or datagrams to one name makes one query. */
const MIN_TTL_SECONDS = 1;
export const MAX_TTL_SECONDS = 3600;
export const MAX_NEGATIVE_TTL_SECONDS = 60;

/** Functions, since each may change while the resolver lives. They are called often, so they must be cheap. */
export interface ResolverSources {
  hosts(): HostTable;
  servers(name: string): NameServers;
  preferred(): Family;
}

/** A stub resolver: fixed names first, then the cache, then the name servers. */
export class DnsResolver implements Resolver {
  private readonly sources: ResolverSources;
  private readonly cache = new BoundedMap<string, { hosts: Hosts; until: number }>(MAX_CACHED_ANSWERS);
  private readonly inFlight = new InFlight<Hosts>(MAX_QUERIES_IN_FLIGHT);
  private readonly outage: Outage | undefined;
  private closed: Error | undefined;

  constructor(sources: ResolverSources, log?: Log) {
    this.outage = log && new Outage(log);
    this.sources = sources;
  }

  get preferred(): Family {
    return this.sources.preferred();
  }

  get isBusy(): boolean {
    return this.inFlight.isBusy;
  }

  lookup(written: string, family: Family, asker = ''): Hosts | Promise<Hosts> {
    const name = normalName(written);
    if (name === undefined) return [];
    const fixed = fixedAddresses(this.sources.hosts(), name, family);
    if (fixed) return fixed;

    const key = family + name;
    const cached = this.cache.get(key);
    if (cached && cached.until > performance.now()) return cached.hosts;
    if (this.closed) return Promise.reject(this.closed);
    return this.inFlight.share(key, asker, (cancellation) => this.fetch(key, name, family, cancellation));
  }

  /** Fails the queries under way, which frees their sockets and timers, and starts no more. */
  close(): void {
    this.closed = new NetError('ECANCELED', 'the resolver is closed');
    this.inFlight.cancelAll(this.closed);
  }

  private async fetch(key: string, name: string, family: Family, cancellation: Cancellation): Promise<Hosts> {
    const { queryAddresses } = await loadRecords();
    const { hosts, ttlSeconds } = await withTimeout(QUERY_TIMEOUT_MS, cancellation, (limited) =>
      queryAddresses(this.sources.servers(name), name, family, limited),
    ).catch((error) => {
      if (!cancellation.reason) this.outage?.failed(error);
      throw error;
    });
    this.outage?.answered();
    const most = hosts.length > 0 ? MAX_TTL_SECONDS : MAX_NEGATIVE_TTL_SECONDS;
    const seconds = Math.min(Math.max(ttlSeconds, MIN_TTL_SECONDS), most);
    this.cache.set(key, { hosts, until: performance.now() + 1000 * seconds });
    return hosts;
  }
}
