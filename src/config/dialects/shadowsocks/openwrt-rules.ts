// OpenWrt's ss_rules section, as the native `firewall`.
import { z } from 'zod';
import { unknownName } from '../../../base/errors.ts';
import { acceptedBy, path } from '../../../base/fields.ts';
import type { Verdict } from '../../../device/firewall/schema.ts';
import { parseNetwork } from '../../../net/cidr.ts';
import type { Translation } from '../translation.ts';
import { networkOf, text, unlessEmpty } from './fields.ts';
import type { Section } from './libev-programs.ts';

const wordsIn = (written: string | string[] = []): string[] => [written].flat().join(' ').match(/\S+/g) ?? [];

/** A `list`, or an `option` with spaces. */
const listOf = (item: z.ZodString) => z.union([item, z.array(item)]).optional();
const networks = listOf(z.string().superRefine(acceptedBy((written: string) => wordsIn(written).map(parseNetwork))));
const verdict = z.enum(['bypass', 'forward', 'checkdst']).optional();

export const rulesFields = {
  redir_tcp: text,
  redir_udp: text,
  ifnames: listOf(z.string()),
  src_ips_bypass: networks,
  src_ips_forward: networks,
  src_ips_checkdst: networks,
  dst_ips_bypass: networks,
  dst_ips_forward: networks,
  dst_ips_bypass_file: listOf(path),
  dst_ips_forward_file: listOf(path),
  src_default: verdict,
  dst_default: z.enum(['bypass', 'forward']).optional(),
  local_default: verdict,
  nft_tcp_extra: text,
  nft_udp_extra: text,
  ipt_args: text,
};

type Rules = z.output<z.ZodObject<typeof rulesFields>> & { readonly dst_forward_recentrst?: boolean };

/** The native keys whose errors are found only later. */
const TRACED = {
  redir_tcp: ['tcp'],
  redir_udp: ['udp'],
  ifnames: ['interfaces'],
  dst_ips_bypass_file: ['destinations', 'bypassFiles'],
  dst_ips_forward_file: ['destinations', 'forwardFiles'],
  local_default: ['local'],
  nft_tcp_extra: ['tcpMatch'],
  nft_udp_extra: ['udpMatch'],
};

const nativeVerdict = (given: Rules['src_default']): Verdict | undefined => (given === 'checkdst' ? 'check' : given);

function words(written: string | string[] | undefined): string[] | undefined {
  const all = wordsIn(written);
  return all.length > 0 ? all : undefined;
}

/** `redirs` has each ss_redir section that runs, with the inbounds that serve its port. */
export function addFirewall(
  into: Translation,
  name: string,
  rules: Rules,
  redirs: ReadonlyMap<string, Section & { readonly inbounds: readonly string[] }>,
): void {
  // OpenWrt leaves such a protocol alone without a word, and its traffic goes direct.
  function inboundFor(network: 'tcp' | 'udp'): string | undefined {
    const [wanted, at] = [rules[`redir_${network}`], [name, `redir_${network}`]];
    if (wanted === undefined) return undefined;
    const section = redirs.get(wanted);
    if (!section) into.refuse(at, unknownName('an ss_redir section that runs', wanted, redirs.keys()).message);
    if (![network, 'both'].includes(networkOf(section.settings.mode))) {
      into.refuse(at, `"${wanted}" carries no ${network.toUpperCase()}: give it the mode tcp_and_udp`);
    }
    return section.inbounds.at(network === 'tcp' ? 0 : -1);
  }

  if (into.config.firewall) into.refuse([name], 'there can be only one ss_rules section');
  if (rules.ipt_args) into.warn([name, 'ipt_args'], 'this has no effect: use nft_tcp_extra and nft_udp_extra');
  into.config.firewall = {
    tcp: inboundFor('tcp'),
    udp: inboundFor('udp'),
    interfaces: words(rules.ifnames),
    sources: unlessEmpty({
      bypass: words(rules.src_ips_bypass),
      forward: words(rules.src_ips_forward),
      check: words(rules.src_ips_checkdst),
      default: nativeVerdict(rules.src_default),
    }),
    destinations: unlessEmpty({
      bypass: words(rules.dst_ips_bypass),
      bypassFiles: rules.dst_ips_bypass_file ? [rules.dst_ips_bypass_file].flat() : undefined,
      forward: words(rules.dst_ips_forward),
      forwardFiles: rules.dst_ips_forward_file ? [rules.dst_ips_forward_file].flat() : undefined,
      recentResets: rules.dst_forward_recentrst,
      default: rules.dst_default,
    }),
    local: nativeVerdict(rules.local_default),
    tcpMatch: rules.nft_tcp_extra,
    udpMatch: rules.nft_udp_extra,
  };
  into.trace(['firewall'], [name]);
  for (const [key, native] of Object.entries(TRACED)) into.trace(['firewall', ...native], [name, key]);
}
