// Two nftables tables. The kill switch outlives the process on purpose; the DNS guard goes with the DNS settings.
import { OWN_MARK } from '../../net/own-traffic.ts';
import { runTool } from '../tools.ts';
import { LOCAL_RANGES } from './local-ranges.ts';

export type KillSwitch = boolean | { readonly allowLan?: boolean };

const KILL_SWITCH = 'inet winnow_kill_switch';
const DNS_GUARD = 'inet winnow_dns_guard';

/** Declaring a table first lets it be deleted whether or not it was there. A script is one transaction. */
const without = (table: string): string => `table ${table}\ndelete table ${table}\n`;

const chain = (hook: string, policy: string, rules: readonly string[]): string =>
  `chain ${hook} {\ntype filter hook ${hook} priority 0; policy ${policy};\n${rules.join('\n')}\n}\n`;

async function replace(table: string, chains: string): Promise<void> {
  await runTool('nft', ['-f', '-'], `${without(table)}table ${table} {\n${chains}}\n`);
}

const tunnelled = (device: string): string[] => [
  `oifname { "lo", "${device}" } accept`,
  `meta mark & ${OWN_MARK.mask} == ${OWN_MARK.value} accept`,
];

const LINK_UPKEEP = [
  'meta nfproto ipv4 udp sport 68 udp dport 67 accept',
  'ip6 daddr { fe80::/10, ff02::1:2 } udp sport 546 udp dport 547 accept',
  'icmpv6 type { nd-router-solicit, nd-neighbor-solicit, nd-neighbor-advert } ip6 hoplimit 255 accept',
  'ip6 daddr ff02::/16 icmpv6 type { mld-listener-report, mld-listener-done, mld2-listener-report } accept',
];

/** A resolver on the LAN would pass the names on. */
const LAN = [
  'meta l4proto { tcp, udp } th dport { 53, 853 } reject',
  `ip daddr { ${LOCAL_RANGES[4].join(', ')} } accept`,
  `ip6 daddr { ${LOCAL_RANGES[6].join(', ')} } accept`,
];

/** Takes the place of an earlier one with no gap. */
export function raiseKillSwitch(device: string, killSwitch: KillSwitch): Promise<void> {
  const lan = typeof killSwitch === 'object' && killSwitch.allowLan ? LAN : [];
  const rest = [...lan, 'meta l4proto tcp reject with tcp reset', 'reject'];
  return replace(
    KILL_SWITCH,
    chain('output', 'drop', [...tunnelled(device), ...LINK_UPKEEP, ...rest]) +
      chain('forward', 'drop', [`oifname "${device}" accept`, `iifname "${device}" accept`, ...rest]),
  );
}

/** Routing rules cannot stop a socket that is bound to an interface, as those of systemd-resolved are. */
export function guardDns(device: string): Promise<void> {
  return replace(
    DNS_GUARD,
    chain('output', 'accept', [...tunnelled(device), 'meta l4proto { tcp, udp } th dport 53 reject']),
  );
}

async function has(table: string): Promise<boolean> {
  // Without nft, or without the kernel's half of it, we cannot have made one.
  const tables = await runTool('nft', ['list', 'tables']).catch(() => '');
  return tables.split('\n').includes(`table ${table}`);
}

async function remove(table: string): Promise<boolean> {
  if (!(await has(table))) return false;
  await runTool('nft', ['-f', '-'], without(table));
  return true;
}

export const hasKillSwitch = (): Promise<boolean> => has(KILL_SWITCH);
export const liftKillSwitch = (): Promise<boolean> => remove(KILL_SWITCH);
export const removeDnsGuard = (): Promise<boolean> => remove(DNS_GUARD);
