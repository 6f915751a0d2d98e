// The chains of OpenWrt's ss_rules model, under its names.
import { parseDuration } from '../../base/units.ts';
import { formatAddress } from '../../net/address.ts';
import { ipFamily, isUnspecified } from '../../net/ip.ts';
import { elementsOf, type ListName } from './lists.ts';
import { configured, DEFAULT_MARK, FAMILIES, type Firewall, type Listener, RESERVED_SET, RESET_SETS } from './model.ts';
import type { Verdict } from './schema.ts';

type Protocol = 'tcp' | 'udp';

/** A name always has the same hook, so an apply refills a chain in place and no packet slips between two of them. */
export const HOOKS = {
  pre_tcp: 'nat hook prerouting priority -1',
  pre_tcp_tproxy: 'filter hook prerouting priority mangle',
  pre_udp: 'filter hook prerouting priority mangle',
  local_out: 'nat hook output priority -1',
  local_out_tproxy: 'route hook output priority mangle',
  replies_out: 'filter hook output priority raw',
  resets: 'filter hook prerouting priority mangle',
};
const STAGES = ['pre_src', 'src', 'dst', 'forward', 'divert'] as const;
const LANES = ['tcp', 'udp', 'local'] as const;

type Lane = (typeof LANES)[number];
export type ChainName = keyof typeof HOOKS | `${(typeof STAGES)[number]}_${Lane}`;
export type Chains = Partial<Record<ChainName, string[]>>;

export const CHAIN_NAMES = [
  ...Object.keys(HOOKS),
  ...LANES.flatMap((lane) => STAGES.map((stage) => `${stage}_${lane}`)),
] as readonly ChainName[];

/** The model leaves these out. A router's public address is not reserved, and neither is IPv6 multicast. */
const NOT_ROUTED = 'fib daddr type { local, broadcast, multicast } accept';

const goTo = (chain: ChainName): string => `goto ss_rules_${chain}`;
const markOf = ({ options }: Firewall): number => options.mark ?? DEFAULT_MARK;

function act(verdict: Verdict, lane: Lane): string {
  return verdict === 'bypass' ? 'accept' : goTo(`${verdict === 'check' ? 'dst' : 'forward'}_${lane}`);
}

function inSet(field: 'saddr' | 'daddr', set: string, action: string): string[] {
  return FAMILIES.map(({ ip, sets }) => `${ip} ${field} @${sets}_${set} ${action}`);
}

function inList(list: ListName, action: string): string[] {
  return [configured(list), list].flatMap((set) => inSet(list.startsWith('src') ? 'saddr' : 'daddr', set, action));
}

function fakeRules({ fakeRanges }: Firewall, action: string): string[] {
  return FAMILIES.flatMap(({ family, ip }) =>
    elementsOf(fakeRanges, family).map((range) => `${ip} daddr ${range} ${action}`),
  );
}

function destinationChains({ options }: Firewall, protocol: Protocol, lane: Lane, divert: string[]): Chains {
  const { destinations = {}, [`${protocol}Match` as const]: match = '' } = options;
  return {
    [`dst_${lane}`]: [
      ...inList('dst_bypass', 'accept'),
      ...inList('dst_forward', act('forward', lane)),
      ...inSet('daddr', RESET_SETS[2], act('forward', lane)),
      act(destinations.default ?? 'bypass', lane),
    ],
    [`forward_${lane}`]: [[`meta l4proto ${protocol}`, match.trim(), goTo(`divert_${lane}`)].filter(Boolean).join(' ')],
    [`divert_${lane}`]: divert,
  };
}

function divertRules(firewall: Firewall, protocol: Protocol, listener: Listener): string[] {
  const { type, host, port } = listener;
  if (type === 'redirect') return [`meta l4proto tcp redirect to :${port}`];
  const family = isUnspecified(host) ? 0 : ipFamily(host);
  const to = family === 0 ? `to :${port}` : `${family === 4 ? 'ip' : 'ip6'} to ${formatAddress(listener)}`;
  // Without a listener the first rule does not match, and the packet would go on directly.
  return [`meta l4proto ${protocol} tproxy ${to} meta mark set ${markOf(firewall)} accept`, 'drop'];
}

function entryRules(firewall: Firewall, protocol: Protocol, { type }: Listener): string[] {
  const { interfaces } = firewall.options;
  const enter = goTo(`pre_src_${protocol}`);
  const mark = markOf(firewall);
  const rules = [`meta l4proto != ${protocol} accept`];
  // A nat chain sees only the first packet of a connection. These see every one, replies and loopback included.
  if (type === 'tproxy') {
    if (protocol === 'tcp') {
      rules.push(`socket transparent 1 socket wildcard 0 meta mark set ${mark} accept`);
      rules.push(`iif "lo" meta mark ${mark} ${goTo('divert_tcp')}`);
    }
    rules.push('iif "lo" accept');
    if (protocol === 'tcp' || !interfaces) rules.push('ct direction reply accept');
  }
  return [...rules, ...(interfaces?.map((name) => `iifname "${name}" ${enter}`) ?? [enter])];
}

function routedChains(firewall: Firewall, protocol: Protocol, listener: Listener): Chains {
  const entry = protocol === 'tcp' && listener.type === 'tproxy' ? 'pre_tcp_tproxy' : `pre_${protocol}`;
  return {
    [entry]: entryRules(firewall, protocol, listener),
    [`pre_src_${protocol}`]: [
      NOT_ROUTED,
      ...fakeRules(firewall, goTo(`divert_${protocol}`)),
      ...inSet('daddr', RESERVED_SET, 'accept'),
      goTo(`src_${protocol}`),
    ],
    [`src_${protocol}`]: [
      ...inList('src_bypass', 'accept'),
      ...inList('src_forward', act('forward', protocol)),
      ...inList('src_checkdst', act('check', protocol)),
      act(firewall.options.sources?.default ?? 'check', protocol),
    ],
    ...destinationChains(firewall, protocol, protocol, divertRules(firewall, protocol, listener)),
  };
}

function localChains(firewall: Firewall, { type }: Listener): Chains {
  const { local = 'bypass' } = firewall.options;
  if (local === 'bypass') return {};
  const lane = type === 'redirect' ? 'tcp' : 'local';
  const rules = [
    'meta l4proto != tcp accept',
    ...firewall.ownMarks.map((mark) => `meta mark ${mark} accept`),
    NOT_ROUTED,
    ...fakeRules(firewall, goTo(`divert_${lane}`)),
    ...inSet('daddr', RESERVED_SET, 'accept'),
    ...inList('dst_bypass', 'accept'),
    act(local, lane),
  ];
  if (type === 'redirect') return { local_out: rules };
  // tproxy works only on the way in, so the mark first sends the packet round through loopback.
  return {
    local_out_tproxy: ['ct direction reply accept', ...rules],
    ...destinationChains(firewall, 'tcp', lane, [`meta mark set ${markOf(firewall)}`]),
  };
}

function resetChains({ options }: Firewall): Chains {
  const given = options.destinations?.recentResets;
  if (!given) return {};
  const { within = '3s', for: lasting = '1h' } = given === true ? {} : given;
  const timeout = (text: string): string => `timeout ${Math.ceil(parseDuration(text) / 1000)}s`;
  const [once, twice, forwarded] = RESET_SETS;
  return {
    resets: [
      'iif "lo" accept',
      // Only a reset that belongs to a connection counts, so a stranger cannot fill the sets.
      ...FAMILIES.flatMap(({ ip, sets }) =>
        [
          `${ip} saddr @${sets}_${twice} update @${sets}_${forwarded} { ${ip} saddr ${timeout(lasting)} }`,
          `${ip} saddr @${sets}_${once} update @${sets}_${twice} { ${ip} saddr ${timeout(within)} }`,
          `update @${sets}_${once} { ${ip} saddr ${timeout(within)} }`,
        ].map((step) => `tcp flags & rst == rst ct direction reply ${step}`),
      ),
    ],
  };
}

export function chainsOf(firewall: Firewall): Chains {
  const { tcp, udp, options } = firewall;
  // We answer in the destination's name. If such a datagram opened a tracked flow, the client's next would pass as a reply.
  const replies = { replies_out: ['meta l4proto udp fib saddr type != local notrack'] };
  return {
    ...(tcp && { ...routedChains(firewall, 'tcp', tcp), ...localChains(firewall, tcp) }),
    ...(udp && { ...routedChains(firewall, 'udp', udp), ...(!options.interfaces && replies) }),
    ...resetChains(firewall),
  };
}
