// From a config to what its firewall rules are made of.
import { at, ConfigError, messageOf, UsageError, unknownName } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { expandOutbound } from '../config/links.ts';
import type { Config, TypedOutboundOptions } from '../config/schema.ts';
import { readLists } from '../device/firewall/lists.ts';
import { DEFAULT_MARK, type Firewall, type Listener } from '../device/firewall/model.ts';
import { parseAddress } from '../net/address.ts';
import { parseNetwork } from '../net/cidr.ts';
import { ipFamily, isLoopback } from '../net/ip.ts';
import { findAddresses, type Resolver } from '../net/resolver.ts';
import { fakeRangesOf } from '../routing/dns/fake-ranges.ts';

type Outbounds = ReadonlyMap<string, TypedOutboundOptions>;

function listenerOf({ inbounds = {} }: Config, name: string, network: 'tcp' | 'udp', log: Log): Listener {
  const inbound = Object.hasOwn(inbounds, name) ? inbounds[name] : undefined;
  if (!inbound) throw unknownName('an inbound', name, Object.keys(inbounds));
  if (inbound.type !== 'tproxy' && (inbound.type !== 'redirect' || network === 'udp')) {
    throw new UsageError(`"${name}" has to be of type ${network === 'tcp' ? 'redirect or tproxy' : 'tproxy'}`);
  }
  if (inbound.type === 'tproxy' && ![network, 'both'].includes(inbound.network ?? 'both')) {
    throw new UsageError(`"${name}" takes no ${network.toUpperCase()}`);
  }
  const { host, port } = parseAddress(inbound.listen, '::');
  if (port === 0) throw new UsageError(`"${name}" needs a fixed port`);
  if (inbound.type === 'tproxy' && ipFamily(host) === 0) {
    throw new UsageError(`"${name}" has to listen on an IP address, or on all as in ":${port}"`);
  }
  if (inbound.type === 'redirect' && isLoopback(host)) {
    log.warn('a redirect inbound on loopback cannot take the connections of other machines', { inbound: name });
  } else if (host !== '::' && ipFamily(host) !== 0) {
    log.warn(`forwarded IPv${ipFamily(host) === 4 ? 6 : 4} will fail: to carry it, listen on ::`, { inbound: name });
  }
  return { type: inbound.type, host, port };
}

function outboundsOf({ outbounds = {}, allowPlugins }: Config): Outbounds {
  const written = Object.entries(outbounds).map(([name, options]) => {
    return [name, at(['outbounds', name], () => expandOutbound(options, allowPlugins))] as const;
  });
  return new Map([['direct', { type: 'direct' }], ...written]);
}

const markOf = (options: TypedOutboundOptions): number | undefined =>
  ('socket' in options && options.socket?.mark) || undefined;

/** The outbounds that open this machine's sockets, and whether those are marked. */
function firstHops(config: Config, outbounds: Outbounds): [string, TypedOutboundOptions, boolean][] {
  const hops: [string, TypedOutboundOptions, boolean][] = [];
  const seen = new Set<string>();
  function visit(name: string, isInMarkedGroup: boolean): void {
    const options = outbounds.get(name);
    if (!options || seen.has(`${isInMarkedGroup} ${name}`)) return;
    seen.add(`${isInMarkedGroup} ${name}`);
    const isMarked = 'socket' in options && options.socket ? markOf(options) !== undefined : isInMarkedGroup;
    const via = 'via' in options ? options.via : undefined;
    if (via !== undefined && outbounds.get(via)?.type !== 'direct') visit(via, isMarked);
    else if ('of' in options) for (const member of options.of) visit(member, isMarked);
    else hops.push([name, options, isMarked || markOf(outbounds.get(via ?? name) ?? options) !== undefined]);
  }
  const used = [config.default ?? 'direct', ...(config.rules ?? []).flatMap(({ use }) => use ?? [])];
  // A script or a name server may use any other proxy.
  for (const name of [...used, ...[...outbounds].flatMap(([each, options]) => ('server' in options ? each : []))]) {
    visit(name, false);
  }
  return hops;
}

/** Our own connection would be sent back to us, and again, until the descriptors run out. */
function refuseLoop(config: Config, outbounds: Outbounds): void {
  for (const [name, { type }, isMarked] of firstHops(config, outbounds)) {
    if (isMarked || (type !== 'direct' && type !== 'dynamic')) continue;
    const advice = `give it a socket.mark, as in "${name}: {type: ${type}, socket: {mark: 2}}"`;
    throw new ConfigError(['firewall', 'local'], `the connections of "${name}" would loop: ${advice}`);
  }
}

/** All but the servers' addresses. It asks no name server. */
export async function checkFirewall(config: Config, log: Log): Promise<Firewall> {
  const options = config.firewall;
  if (!options) throw new UsageError('this config has no "firewall", and no ss_rules section that is enabled');
  const [tcp, udp] = (['tcp', 'udp'] as const).map((network) => {
    const name = options[network];
    return name === undefined ? undefined : at(['firewall', network], () => listenerOf(config, name, network, log));
  });
  if (!tcp && !udp) throw new ConfigError(['firewall'], 'name the inbound that takes TCP, the one for UDP, or both');

  const outbounds = outboundsOf(config);
  const ownMarks = [...new Set([...outbounds.values()].flatMap((each) => markOf(each) ?? []))];
  const { mark = DEFAULT_MARK, local = 'bypass' } = options;
  if (ownMarks.includes(mark) && (udp || tcp?.type === 'tproxy')) {
    throw new ConfigError(['firewall'], `an outbound has the mark ${mark} too: give "mark" another value`);
  }
  if (local !== 'bypass') {
    if (!tcp) throw new ConfigError(['firewall', 'local'], 'this is about TCP: name the inbound that takes it');
    refuseLoop(config, outbounds);
  }
  const fakeRanges = Object.values(fakeRangesOf(config) ?? {}).map(parseNetwork);
  return { options, tcp, udp, ownMarks, fakeRanges, lists: await at(['firewall'], () => readLists(options, log)) };
}

function addressesOf(resolver: Resolver, name: string): Promise<string[]> {
  const all: string[] = [];
  return new Promise((resolve, reject) =>
    findAddresses(resolver, name, undefined, {
      found: (hosts) => void all.push(...hosts),
      done: (error) => (error ? reject(error) : resolve(all)),
    }),
  );
}

async function serverAddresses(config: Config, log: Log): Promise<string[]> {
  const servers = firstHops(config, outboundsOf(config)).flatMap(([name, options, isMarked]) =>
    'server' in options ? { name, isMarked, host: parseAddress(options.server).host } : [],
  );
  if (servers.every(({ host }) => ipFamily(host) !== 0)) return servers.map(({ host }) => host);

  async function resolve(resolver: Resolver, { name, host, isMarked }: (typeof servers)[number]): Promise<string[]> {
    try {
      return ipFamily(host) === 0 ? await addressesOf(resolver, host) : [host];
    } catch (error) {
      const problem = `cannot find the address of the server of "${name}" (${messageOf(error)})`;
      if (!isMarked && (config.firewall?.local ?? 'bypass') !== 'bypass') {
        throw new Error(`${problem}, and without it this machine's own connections would loop`);
      }
      // A router boots before its line is up. With no rules at all, everything would go direct.
      log.warn(`${problem}, so it is not among the destinations to bypass`);
      return [];
    }
  }
  // With the resolver that the outbounds will use, so that the answers agree and the name goes nowhere else.
  const { withPlan } = await import('./check.ts');
  const { outbounds, dns, allowPlugins } = config;
  const ways = { outbounds, allowPlugins, default: config.default, dns: dns && { ...dns, fake: undefined } };
  return withPlan(ways, log, async ({ routes }) =>
    (await Promise.all(servers.map((server) => resolve(routes.resolver, server)))).flat(),
  );
}

export async function planFirewall(config: Config, log: Log): Promise<Firewall> {
  const firewall = await checkFirewall(config, log);
  firewall.lists.dst_bypass.push(...(await serverAddresses(config, log)).map(parseNetwork));
  return firewall;
}
