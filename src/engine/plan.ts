// Builds all that a config describes, without any effect: no socket is opened and no timer started.
import type { Context } from '../base/context.ts';
import { at, ConfigError, type ConfigPath, unknownName } from '../base/errors.ts';
import { parseDuration } from '../base/units.ts';
import { mayBeDynamicKey } from '../config/links.ts';
import type { Config } from '../config/schema.ts';
import type { Dialer } from '../net/dialer.ts';
import type { Resolver } from '../net/resolver.ts';
import type { Sockets } from '../net/sockets/types.ts';
import type { FakeNames } from '../routing/dns/fake-names.ts';
import { fakeRangesOf } from '../routing/dns/fake-ranges.ts';
import type { DnsOptions } from '../routing/dns/schema.ts';
import type { LimitPlan } from '../routing/limits/limiter.ts';
import { type MappingLimits, mappingLimits } from '../routing/mappings.ts';
import type { List } from '../routing/rules/lists.ts';
import type { RuleSet } from '../routing/rules/rule-set.ts';
import type { Scripts } from '../routing/scripts/hooks.ts';
import type { Routes, Way } from '../routing/steering.ts';
import type { Service } from './door.ts';
import { allowsPrivate, buildServices, type Lasting, runningOutbound } from './inbounds.ts';
import { buildInterceptor } from './interception.ts';
import { accepts, EXTERNAL_PREFIX, type Keys, keyGroupOf, readKeys } from './keys.ts';
import { refuseLoops } from './loops.ts';
import { OutboundGraph, optionsBehind, readOutbounds, requireOutbound } from './outbounds.ts';
import { Parts } from './parts.ts';
import type { SitePlan } from './sites.ts';

export interface Surroundings extends Lasting {
  readonly systemResolver: Resolver;
  readonly sockets: Sockets | undefined;
}

export interface Plan {
  readonly parts: Parts;
  readonly routes: Routes & { readonly allowsPrivate: Set<string> };
  readonly services: readonly Service[];
  readonly keys: Keys;
  readonly sites: SitePlan | undefined;
  /** The outbounds that the rules and the default lead to. */
  readonly reachable: readonly Way[];
  readonly limits: LimitPlan;
  readonly mappingLimits: MappingLimits;
}

type Outbounds = ReturnType<typeof readOutbounds>;

const NO_RULES: RuleSet = { match: () => undefined };

/** Every `via` below `value`, with its place. */
function* viasIn(value: unknown, path: ConfigPath): Generator<[ConfigPath, string]> {
  if (typeof value !== 'object' || value === null) return;
  for (const [key, inner] of Object.entries(value)) {
    const place = [...path, Array.isArray(value) ? Number(key) : key];
    if (key === 'via' && typeof inner === 'string') yield [place, inner];
    else yield* viasIn(inner, place);
  }
}

function checkNames(config: Config, outbounds: Outbounds): void {
  const inbounds = new Map(Object.entries(config.inbounds ?? {}));
  const used = [...viasIn(config.lists, ['lists']), ...viasIn(config.dns?.servers, ['dns', 'servers'])];
  for (const [name, inbound] of inbounds) {
    if (inbound.type === 'dns' || inbound.type === 'tun') used.push(...viasIn(inbound, ['inbounds', name]));
  }
  if (config.default !== undefined) used.push([['default'], config.default]);
  else if (Object.keys(config.outbounds ?? {}).length > 0) {
    throw new ConfigError(['outbounds'], 'add "default", with the outbound for traffic that no rule matches');
  }
  for (const [index, { use, inbound = [] }] of (config.rules ?? []).entries()) {
    if (use !== undefined) used.push([['rules', index, 'use'], use]);
    for (const [position, name] of inbound.entries()) {
      if (inbounds.has(name)) continue;
      throw new ConfigError(
        ['rules', index, 'inbound', position],
        unknownName('an inbound', name, inbounds.keys()).message,
      );
    }
  }
  for (const [path, name] of used) at(path, () => requireOutbound(outbounds, name));
}

async function buildResolver(
  config: Config,
  outbounds: Outbounds,
  parts: Parts,
  around: Surroundings,
): Promise<Resolver> {
  const { dns } = config;
  const { systemResolver: system, sockets } = around;
  if (!dns) return system;
  const { createResolver } = await import('../routing/dns/configured.ts');
  const names = ['direct', ...[...viasIn(dns.servers, [])].map(([, name]) => name)];
  const recipe = { name: 'resolver', options: [dns, optionsBehind(outbounds, names), config.allowPlugins] };
  const shared = { outbounds, sockets, plugins: config.allowPlugins ?? [], stateFolder: around.stateFolder };

  // The ways to the name servers resolve with a bootstrap, so they are the resolver's own and live as long as it does.
  async function build(context: Context): Promise<Resolver & { start(): void; close(): void }> {
    const own = Parts.within(context);
    const graphs = new Map<Resolver, OutboundGraph>();
    async function outbound(name: string | undefined, resolver: Resolver): Promise<Dialer> {
      const graph = graphs.get(resolver) ?? new OutboundGraph({ ...shared, parts: own, resolver, scope: graphs.size });
      graphs.set(resolver, graph);
      return (await graph.way(name ?? 'direct')).dialer;
    }
    const resolver = await createResolver(dns as DnsOptions, { ...context, system, outbound });
    return {
      get preferred() {
        return resolver.preferred;
      },
      lookup: resolver.lookup.bind(resolver),
      start: () => own.takeOver(),
      close() {
        resolver.close?.();
        own.close();
      },
    };
  }
  return at(['dns'], () => parts.get(recipe, build));
}

/** It lasts through the reloads that leave its ranges alone. */
async function buildFakeNames(config: Config, parts: Parts, around: Surroundings): Promise<FakeNames | undefined> {
  const ranges = fakeRangesOf(config);
  if (!ranges) return undefined;
  const { FakeNames } = await import('../routing/dns/fake-names.ts');
  return parts.get(
    { name: 'fake names', options: ranges },
    ({ log }) => new FakeNames(ranges, around.stateFolder, log),
  );
}

async function buildLists(config: Config, parts: Parts, around: Surroundings): Promise<Map<string, List>> {
  const lists = new Map<string, List>();
  for (const [name, options] of Object.entries(config.lists ?? {})) {
    const { createList } = await import('../routing/rules/lists.ts');
    const outside = { stateFolder: around.stateFolder, outbound: runningOutbound.bind(undefined, around) };
    const recipe = { name: `list ${name}`, options, logFields: { list: name } };
    lists.set(
      name,
      await at(['lists', name], () =>
        parts.get(recipe, (context) => createList(name, options, { ...context, ...outside })),
      ),
    );
  }
  return lists;
}

async function buildRules({ rules = [], countries }: Config, lists: Map<string, List>, parts: Parts): Promise<RuleSet> {
  if (rules.length === 0 && countries === undefined) return NO_RULES;
  const { createRuleSet } = await import('../routing/rules/rule-set.ts');
  const recipe = { name: 'rules', options: [rules, countries, [...lists.keys()]], dependencies: [...lists.values()] };
  return parts.get(recipe, (context) => createRuleSet(rules, { ...context, lists, countries }));
}

/** As a part, so that a reload does not say it again. */
async function noteDoubtfulLinks(config: Config, parts: Parts): Promise<void> {
  for (const [name, options] of Object.entries(config.outbounds ?? {})) {
    if (!mayBeDynamicKey(options)) continue;
    await parts.get({ name: `link ${name}`, options, logFields: { outbound: name } }, ({ log }) => {
      log.warn('this https:// link has no path, so it is taken as a proxy: for a dynamic key, write ssconf://');
      return {};
    });
  }
}

/** No error, since a rule that was forgotten must not keep a reload from removing its key. */
async function noteUnknownKeys(
  { rules = [], manager, inbounds = {} }: Config,
  keys: Keys,
  parts: Parts,
): Promise<void> {
  if (manager || Object.values(inbounds).some(keyGroupOf)) return;
  for (const id of new Set(rules.flatMap(({ key = [] }) => key))) {
    if (keys.limits.has(id) || id.startsWith(EXTERNAL_PREFIX)) continue;
    await parts.get({ name: `unknown key ${id}`, options: id }, ({ log }) => {
      log.warn('a rule names a key or user that no inbound has', { key: id });
      return {};
    });
  }
}

/** Rules outlast the process, so that nothing goes direct while it is down. Hence they are not its to set. */
async function noteFirewall({ firewall }: Config, parts: Parts): Promise<void> {
  if (!firewall) return;
  await parts.get({ name: 'firewall', options: firewall }, ({ log }) => {
    log.info('the firewall section takes effect only through winnow rules apply');
    return {};
  });
}

export async function buildPlan(written: Config, parts: Parts, around: Surroundings): Promise<Plan> {
  if (!written.scripts?.length) return planFor(written, parts, around);
  const { config, scripts, blame } = await (await import('./scripts.ts')).buildScripts(written, parts);
  return planFor(config, parts, around, scripts).catch(blame);
}

async function planFor(config: Config, parts: Parts, around: Surroundings, scripts?: Scripts): Promise<Plan> {
  const outbounds = readOutbounds(config);
  checkNames(config, outbounds);
  const keys = readKeys(config);
  const resolver = await buildResolver(config, outbounds, parts, around);
  const { sockets, stateFolder } = around;
  const plugins = config.allowPlugins ?? [];
  const graph = new OutboundGraph({ outbounds, parts, resolver, sockets, plugins, stateFolder, scope: 0 });
  await noteDoubtfulLinks(config, parts);
  await noteUnknownKeys(config, keys, parts);
  await noteFirewall(config, parts);
  const ways = new Map<string, Way>();
  for (const name of outbounds.keys()) ways.set(name, await graph.way(name));
  refuseLoops(config, ways);
  const sites =
    config.sites && (await (await import('./sites.ts')).buildSites(config, ways, keys, around.policy, parts));
  const lists = await buildLists(config, parts, around);
  const inbounds = Object.entries(config.inbounds ?? {});
  const reachable = [config.default ?? 'direct', ...(config.rules ?? []).flatMap(({ use }) => use ?? [])];

  return {
    parts,
    keys,
    sites,
    reachable: [...new Set(reachable)].map((name) => ways.get(name) as Way),
    routes: {
      rules: await buildRules(config, lists, parts),
      fake: await buildFakeNames(config, parts, around),
      interceptor: await buildInterceptor(config, parts),
      scripts,
      resolver,
      ways,
      sites: sites?.byKey,
      defaultWay: ways.get(config.default ?? 'direct') as Way,
      carriesPackets: scripts?.has('onAddress') || reachable.some((name) => ways.get(name)?.step.carriesUdp),
      allowsPrivate: new Set(inbounds.flatMap(([name, inbound]) => (allowsPrivate(inbound) ? name : []))),
      accepts: accepts.bind(undefined, keys),
      logsAccess: config.log?.access ?? false,
    },
    services: await buildServices(config, lists, parts, around),
    limits: {
      inbounds: new Map(inbounds.map(([name, { limits }]) => [name, limits])),
      keys: keys.limits,
      sources: config.limits ?? [],
    },
    mappingLimits: mappingLimits({
      timeoutMs: config.udp?.timeout === undefined ? undefined : parseDuration(config.udp.timeout),
      most: config.udp?.mappings,
      mostForAnOwner: config.udp?.mappingsPerKey,
    }),
  };
}
