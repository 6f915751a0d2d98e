// What can be said of a config without running it.
import { Counters } from '../base/counters.ts';
import { unknownName } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import type { Config } from '../config/schema.ts';
import type { Address } from '../net/address.ts';
import { ipFamily } from '../net/ip.ts';
import { Replays } from '../protocols/shadowsocks/replays.ts';
import { createSystemResolver } from '../routing/dns/system.ts';
import { Limiter } from '../routing/limits/limiter.ts';
import { MappingTable } from '../routing/mappings.ts';
import { addressVerdict, chosenOutbound } from '../routing/scripts/verdicts.ts';
import type { Step, Way } from '../routing/steering.ts';
import { TargetPolicy } from '../routing/target-policy.ts';
import { Parts } from './parts.ts';
import { buildPlan, type Plan } from './plan.ts';

export interface Query {
  readonly target: Address;
  readonly network: 'tcp' | 'udp';
  /** Default: the first one. */
  readonly inbound?: string;
  readonly key?: string;
  /** Default: loopback. */
  readonly source?: string;
}

export interface Explanation {
  /** The index of the rule that wins. Absent when the default outbound is used. */
  readonly rule?: number;
  readonly target: Address;
  readonly path: Step;
  /** Whether the inbound would refuse this address as a private one. */
  readonly isRefused: boolean;
  /** Set if a script chose the path. */
  readonly isScripted?: boolean;
  /** Why the rule could not be judged, if so. */
  readonly doubt?: string;
}

export async function withPlan<T>(config: Config, log: Log, use: (plan: Plan) => Promise<T>): Promise<T> {
  const counters = new Counters();
  const limiter = await Limiter.open(log, counters, undefined);
  const systemResolver = createSystemResolver();
  try {
    const plan: Plan = await buildPlan(config, new Parts(log, counters), {
      policy: new TargetPolicy(),
      limiter,
      table: new MappingTable(counters),
      replays: new Replays(),
      routes: () => plan.routes,
      stateFolder: undefined,
      systemResolver,
      sockets: undefined,
    });
    return await use(plan).finally(() => plan.parts.close());
  } finally {
    systemResolver.close();
    await limiter.close();
  }
}

/** Builds everything, and neither listens nor fetches. Throws what starting would, short of a port that is taken. */
export async function checkConfig(config: Config, log: Log): Promise<void> {
  await withPlan(config, log, async ({ parts }) => {
    if (!config.metrics) return;
    const { metricsService } = await import('./metrics/service.ts');
    await metricsService(config, parts, () => Promise.reject(new Error('a check serves nobody')));
  });
  if (config.firewall) await (await import('./firewall.ts')).checkFirewall(config, log);
  if (!config.manager && config.reportTo === undefined) return;
  await (await import('./manager/check.ts')).checkManagement(config, log, checkConfig);
}

/** It asks a name server only for a rule that has `resolve`. */
export function explain(config: Config, query: Query, log: Log): Promise<Explanation> {
  const inbounds = Object.keys(config.inbounds ?? {});
  const { network, key, inbound = inbounds[0] ?? '', source = '127.0.0.1' } = query;
  return withPlan(config, log, async ({ routes }) => {
    if (query.inbound !== undefined && !inbounds.includes(inbound)) throw unknownName('an inbound', inbound, inbounds);
    const caller = { inbound, origin: { source: { host: source, port: 0 }, key } };
    const said = addressVerdict(routes.scripts, caller, query.target, network);
    const question = { target: said.target, network, inbound, key, source };
    const match = said.block ? undefined : await routes.rules.match(question, routes.resolver);
    const target = match?.target ?? said.target;
    const use = said.block ? 'block' : chosenOutbound(routes, match?.use, said.outbound);
    const way = use === undefined ? routes.defaultWay : (routes.ways.get(use) as Way);
    const isScripted = said.block || use !== match?.use || undefined;
    const isGuarded = inbounds.length > 0 && !routes.allowsPrivate.has(inbound) && target.host === said.target.host;
    const isRefused = isGuarded && ipFamily(target.host) !== 0 && !new TargetPolicy().permits(target, false);
    return { rule: match?.index, target, path: way.step, isRefused, isScripted, doubt: match?.doubt };
  });
}
