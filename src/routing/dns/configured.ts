import type { Context } from '../../base/context.ts';
import { Cancellation } from '../../net/cancellation.ts';
import type { Dialer } from '../../net/dialer.ts';
import type { Resolver } from '../../net/resolver.ts';
import { configuredHosts, fixedAddresses, type HostTable } from './hosts.ts';
import { closeSoon } from './in-flight.ts';
import { NameServers } from './name-servers.ts';
import { normalName } from './names.ts';
import { DnsResolver } from './resolver.ts';
import type { DnsOptions } from './schema.ts';
import { readServers } from './servers.ts';
import { systemHosts } from './system.ts';
import type { Upstream } from './upstream.ts';

const FAMILIES = { ipv4: 4, ipv6: 6 } as const;

export interface ResolverContext extends Context {
  /** For whatever `options` leaves open, and for the names of the name servers and proxies themselves. */
  readonly system: Resolver;
  /** That outbound, or direct, built so that it resolves with `bootstrap` and so cannot lead back to this resolver. */
  outbound(name: string | undefined, bootstrap: Resolver): Promise<Dialer>;
}

function overriding(inner: Resolver, hosts: HostTable, prefer: DnsOptions['prefer']): Resolver {
  return {
    get preferred() {
      return prefer ? FAMILIES[prefer] : inner.preferred;
    },
    lookup: (name, family, asker) =>
      fixedAddresses(hosts, normalName(name) ?? '', family) ?? inner.lookup(name, family, asker),
  };
}

export async function createResolver(
  options: DnsOptions,
  context: ResolverContext,
): Promise<Resolver & { close?(): void }> {
  const hosts = configuredHosts(options.hosts);
  const bootstrap = overriding(context.system, hosts, options.prefer);
  if (!options.servers) return bootstrap;

  const closing = new Cancellation();
  const upstreams: Upstream[] = [];
  for (const { address, via, reach } of await readServers(options.servers, context)) {
    upstreams.push(reach(await context.outbound(via, bootstrap), address, closing));
  }
  const servers = new NameServers(upstreams);
  const resolver = new DnsResolver(
    {
      hosts: systemHosts(),
      servers: () => servers,
      preferred: () => bootstrap.preferred,
    },
    context.log,
  );
  closing.onCancel(() => resolver.close());
  return Object.assign(overriding(resolver, hosts, options.prefer), {
    close: () => closeSoon(resolver.isBusy, () => closing.cancel()),
  });
}
