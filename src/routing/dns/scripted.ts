// The name servers for a query whose resolver or outbound a script has chosen.
import { BoundedMap } from '../../base/bounded-map.ts';
import type { Context } from '../../base/context.ts';
import type { Dialer } from '../../net/dialer.ts';
import type { QueryVerdict } from '../scripts/hooks.ts';
import type { Route, Steering } from '../steering.ts';
import { readServers, type Server } from './servers.ts';

const MAX_KEPT_CHOICES = 64;

/** The config's own name servers may be private. A script's are targets like any other. */
function underPolicy(server: Server, permits: Route['permits']): Server {
  function guarded(dialer: Dialer): Dialer {
    const openPackets = dialer.openPackets?.bind(dialer);
    return {
      connect: (target, options) => dialer.connect(target, { ...options, permits }),
      openPackets: openPackets && ((options) => openPackets({ ...options, permits })),
    };
  }
  return { ...server, reach: (dialer, target, closing) => server.reach(guarded(dialer), target, closing) };
}

export class ScriptedServers {
  private readonly context: Context;
  private readonly steering: Steering;
  /** The forwarder knows a server by its identity, and keeps its connections and replies by that. */
  private readonly resolvers = new BoundedMap<string, readonly Server[]>(MAX_KEPT_CHOICES);
  private readonly rerouted = new WeakMap<Server, BoundedMap<string, Server>>();

  constructor(context: Context, steering: Steering) {
    this.context = context;
    this.steering = steering;
  }

  /** None if the target policy refuses the script's. */
  async choose({ resolver, outbound }: QueryVerdict, usual: readonly Server[]): Promise<readonly Server[]> {
    const servers = resolver === undefined ? usual : await this.named(resolver, outbound);
    return outbound === undefined ? servers : servers.map((server) => this.through(outbound, server));
  }

  private async named(url: string, outbound: string | undefined): Promise<readonly Server[]> {
    const { permits } = this.steering;
    const servers =
      this.resolvers.get(url) ?? (await readServers([url], this.context)).map((each) => underPolicy(each, permits));
    this.resolvers.set(url, servers);
    // Without an outbound, the forwarder asks the rules and so the policy.
    if (outbound === undefined) return servers;
    return (await this.steering.routeThrough(outbound, (servers[0] as Server).address)) ? servers : [];
  }

  private through(via: string, server: Server): Server {
    const copies = this.rerouted.get(server) ?? new BoundedMap<string, Server>(MAX_KEPT_CHOICES);
    this.rerouted.set(server, copies);
    if (!copies.has(via)) copies.set(via, { ...server, via });
    return copies.get(via) as Server;
  }
}
