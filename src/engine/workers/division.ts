// Which inbounds every worker serves. The rest stay with the main thread, since some part of them has to exist once.
import type { Config, InboundOptions } from '../../config/schema.ts';
import { fakeRangesOf } from '../../routing/dns/fake-ranges.ts';
import { readOutbounds } from '../outbounds.ts';
import { sharedPorts } from '../shared-ports.ts';

type Inbounds = Readonly<Record<string, InboundOptions>>;

const SPREAD_TYPES: readonly string[] = ['shadowsocks', 'brook', 'ssh', 'blinksocks', 'proxy', 'tunnel', 'files'];

const runsProgram = ({ type }: { type: string }): boolean => type === 'plugin' || type === 'quic';

/** What keeps all of a valid config in one thread, because any inbound's traffic may pass through it. */
export function obstacleIn(config: Config): string | undefined {
  const section = (['manager', 'reportTo', 'sites', 'intercept', 'scripts'] as const).find((name) =>
    name === 'scripts' ? config.scripts?.length : config[name] !== undefined,
  );
  if (section) return `"${section}"`;
  if (Object.values(config.inbounds ?? {}).some(({ type }) => type === 'tun')) return 'a tun inbound';
  if (fakeRangesOf(config)) return 'fake DNS';
  for (const [name, { url }] of Object.entries(config.lists ?? {})) if (url) return `the fetched list "${name}"`;
  for (const [name, options] of readOutbounds(config)) {
    if (options.type === 'dynamic') return `the dynamic key "${name}"`;
    if (!('server' in options)) continue;
    if (options.shape ?? options.datagramShape) return `the shape of the outbound "${name}"`;
    if (options.carriers?.some(runsProgram)) return `the plugin or QUIC of the outbound "${name}"`;
  }
  return undefined;
}

function obstacleOf({ type, carriers = [], socket }: InboundOptions): string | undefined {
  if (!SPREAD_TYPES.includes(type)) return `a ${type} inbound`;
  if (carriers.some(runsProgram)) return 'a plugin or QUIC';
  if (carriers.some((carrier) => carrier.type === 'tls' && carrier.acme)) return 'ACME';
  return socket?.mptcp ? 'MPTCP' : undefined;
}

/** The inbounds that stay with the main thread, each with the cause. Those on one port stay together. */
export function keptBack(inbounds: Inbounds): Map<string, string> {
  const kept = new Map<string, string>();
  for (const [name, options] of Object.entries(inbounds)) {
    const cause = obstacleOf(options);
    if (cause) kept.set(name, cause);
  }
  for (const tenants of sharedPorts(inbounds)) {
    const cause = tenants.map(({ name }) => kept.get(name)).find(Boolean);
    if (cause) for (const { name } of tenants) kept.set(name, cause);
  }
  return kept;
}

/** An idle worker keeps keys and limits for the connections that it still has, and lets those reach nothing new. */
export function forWorkers(config: Config, isIdle: boolean): Config {
  if (!isIdle) return { ...config, inbounds: { ...config.inbounds }, user: undefined, firewall: undefined };
  const inbounds = Object.entries(config.inbounds ?? {}).filter(([, { type }]) => SPREAD_TYPES.includes(type));
  return { inbounds: Object.fromEntries(inbounds), limits: config.limits, default: 'block' };
}
