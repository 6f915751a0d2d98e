// Refuses a config whose traffic would come back to an inbound that it has passed, and so circle without end.
// Dialling another inbound of the same config is fine, so whatever cannot be told from the text is let through.
import { ConfigError } from '../base/errors.ts';
import type { Config, InboundOptions } from '../config/schema.ts';
import { type Address, parseAddress } from '../net/address.ts';
import { ipFamily, isUnspecified } from '../net/ip.ts';
import { isOfThisMachine } from '../net/own-addresses.ts';
import type { RuleOptions } from '../routing/rules/schema.ts';
import type { Step, Way } from '../routing/steering.ts';

/** One that passes traffic on as the rules say. */
type Relaying = Exclude<InboundOptions, { type: 'files' | 'dns' | 'tun' }>;

/** What this machine itself dials for an outbound: a server, or else the target. */
interface FirstHop {
  readonly step: Step;
  /** In a chain, it is asked for the next server instead. */
  readonly keepsTarget: boolean;
}

/** Whether a dial to `to` arrives at `listen`. No name is resolved. */
export function arrivesAt(listen: Address, to: Address, ipv6Only = false): boolean {
  if (listen.port !== to.port || to.port === 0) return false;
  const hosts = to.host === 'localhost' || isUnspecified(to.host) ? ['127.0.0.1', '::1'] : [to.host];
  if (!isUnspecified(listen.host))
    return hosts.includes(/^lo(calhost)?$/.test(listen.host) ? '127.0.0.1' : listen.host);
  const families = listen.host === '0.0.0.0' ? [4] : ipv6Only ? [6] : [4, 6];
  return hosts.some((host) => families.includes(ipFamily(host)) && isOfThisMachine(host));
}

function firstHops(step: Step, keepsTarget = true): FirstHop[] {
  if (step.members) return step.members.flatMap((member) => firstHops(member, keepsTarget));
  return step.via ? firstHops(step.via, false) : [{ step, keepsTarget }];
}

/**
 * The outbound for traffic on `inbound` whose target meets the conditions of `kind` and of no earlier rule. Nothing
 * where that depends on more.
 */
function outboundFor(
  config: Config,
  inbound: string,
  kind: RuleOptions | undefined,
  keepsTarget: boolean,
): string | undefined {
  for (const rule of config.rules ?? []) {
    const { inbound: only, use, rewrite, ...conditions } = rule;
    if (only && !only.includes(inbound)) continue;
    if (Object.values(conditions).some((value) => value !== undefined)) {
      if (!keepsTarget || rule.key || rule.source || (only && rule !== kind)) return undefined;
      if (rule !== kind) continue;
    }
    return rewrite === undefined ? use : undefined;
  }
  return config.default ?? 'direct';
}

export function refuseLoops(config: Config, ways: ReadonlyMap<string, Way>): void {
  const byPort = new Map<number, [string, Relaying][]>();
  for (const [name, options] of Object.entries(config.inbounds ?? {})) {
    if (options.type === 'tun' || options.type === 'files' || options.type === 'dns') continue;
    const { port } = parseAddress(options.listen, '::');
    if (port !== 0) byPort.set(port, [...(byPort.get(port) ?? []), [name, options]]);
  }

  function inboundsAt(address: string | undefined): [string, Relaying][] {
    if (address === undefined) return [];
    const to = parseAddress(address);
    return (byPort.get(to.port) ?? []).filter(([, { listen, socket }]) =>
      arrivesAt(parseAddress(listen, '::'), to, socket?.ipv6Only),
    );
  }

  /** `direct` dials the target, which only a tunnel fixes. Its `server` is a rewrite, and may be half an address. */
  function inboundsBehind({ type, server }: Step, from?: Relaying): [string, Relaying][] {
    if (type === 'direct') return server === undefined && from?.type === 'tunnel' ? inboundsAt(from.target) : [];
    if (type === 'dynamic') return [];
    return inboundsAt(server).filter(([, options]) => !('network' in options && options.network === 'udp'));
  }

  const hops = new Map([...ways].map(([name, { step }]) => [name, firstHops(step)]));
  const comesBack = (use = ''): boolean => hops.get(use)?.some(({ step }) => inboundsBehind(step).length > 0) ?? false;

  for (const kind of [undefined, ...(config.rules ?? []).filter(({ use }) => comesBack(use))]) {
    /** True while the walk is inside that state. */
    const isOpen = new Map<string, boolean>();
    const walk = (name: string, options: Relaying, arrivesWithTarget: boolean): void => {
      const keepsTarget = arrivesWithTarget && options.type !== 'tunnel';
      const state = `${keepsTarget} ${name}`;
      if (isOpen.has(state)) return;
      isOpen.set(state, true);
      for (const hop of hops.get(outboundFor(config, name, kind, keepsTarget) ?? '') ?? []) {
        for (const [next, nextOptions] of inboundsBehind(hop.step, options)) {
          const isKept = keepsTarget && hop.keepsTarget && nextOptions.type !== 'tunnel';
          if (isOpen.get(`${isKept} ${next}`)) {
            throw new ConfigError(
              hop.step.type === 'direct' ? ['inbounds', name, 'target'] : ['outbounds', hop.step.name],
              `this leads back to the inbound "${next}", so traffic would circle without end: change one of the ports`,
            );
          }
          walk(next, nextOptions, isKept);
        }
      }
      isOpen.set(state, false);
    };
    for (const [name, options] of [...byPort.values()].flat()) walk(name, options, true);
  }
}
