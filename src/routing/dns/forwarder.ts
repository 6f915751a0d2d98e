// Passes a DNS inbound's queries on. Clients share replies and connections only when their queries take the same ways.
import { BoundedMap } from '../../base/bounded-map.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { Cancellation, withTimeout } from '../../net/cancellation.ts';
import type { Dialer } from '../../net/dialer.ts';
import type { Origin } from '../../net/inbound.ts';
import { closeSoon, InFlight } from './in-flight.ts';
import { NameServers } from './name-servers.ts';
import { Reply, ReplyCache } from './reply-cache.ts';
import type { Server } from './servers.ts';

const MAX_QUERIES_IN_FLIGHT = 512;
const MAX_KEPT_WAYS = 256;
const QUERY_TIMEOUT_MS = 10_000;

export interface Passage {
  readonly dialer: Dialer;
  readonly target: Address;
}

export interface Ways {
  /** The outbound of that name in the running config. Ask anew for each use. */
  outbound(name: string): Dialer;
  /** Where the rules send this inbound's client `origin`, when it asks for `target`. Nothing if they refuse it. */
  route(origin: Origin, target: Address, network: 'tcp' | 'udp'): Promise<Passage | undefined>;
}

export class Forwarder {
  private readonly ways: Ways;
  private readonly cache = new ReplyCache();
  private readonly inFlight = new InFlight<Reply>(MAX_QUERIES_IN_FLIGHT);
  /** The connections of one that is forgotten end once they are idle. */
  private readonly reached = new BoundedMap<string, NameServers>(MAX_KEPT_WAYS);
  private readonly ids = new WeakMap<object, number>();
  private readonly closing = new Cancellation();
  private lastId = 0;

  constructor(ways: Ways) {
    this.ways = ways;
    this.closing.onCancel((reason) => this.inFlight.cancelAll(reason));
  }

  /** The caller owns the reply. Nothing if the rules let this client reach none of `servers`. */
  async ask(servers: readonly Server[], query: Buffer, origin: Origin): Promise<Buffer | undefined> {
    const nameServers = await this.reach(servers, origin);
    if (!nameServers) return undefined;
    const key = `${this.idOf(nameServers)} ${query.toString('latin1')}`;
    const fetch = async (cancellation: Cancellation): Promise<Reply> => {
      const reply = await withTimeout(QUERY_TIMEOUT_MS, cancellation, (limited) =>
        nameServers.ask(query, (bytes) => new Reply(bytes), limited),
      );
      this.cache.keep(key, reply);
      return reply;
    };
    return (this.cache.get(key) ?? (await this.inFlight.share(key, origin.source.host, fetch))).aged();
  }

  close(): void {
    closeSoon(this.inFlight.isBusy, () => this.closing.cancel());
  }

  private async reach(servers: readonly Server[], origin: Origin): Promise<NameServers | undefined> {
    const open: (Passage & { server: Server })[] = [];
    for (const server of servers) {
      const { via, address, network } = server;
      const passage =
        via === undefined
          ? await this.ways.route(origin, address, network)
          : { dialer: this.ways.outbound(via), target: address };
      if (passage) open.push({ ...passage, server });
    }
    if (open.length === 0) return undefined;
    const key = open
      .map(({ server, dialer, target }) => [this.idOf(server), this.idOf(dialer), formatAddress(target)])
      .join();
    const nameServers =
      this.reached.get(key) ??
      new NameServers(open.map(({ server, dialer, target }) => server.reach(dialer, target, this.closing)));
    this.reached.set(key, nameServers);
    return nameServers;
  }

  private idOf(thing: object): number {
    if (!this.ids.has(thing)) this.ids.set(thing, ++this.lastId);
    return this.ids.get(thing) as number;
  }
}
