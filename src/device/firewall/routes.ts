// The policy rule and the route that deliver marked packets to a tproxy inbound on this machine.
import { readFile } from 'node:fs/promises';
import { UsageError } from '../../base/errors.ts';
import { runTool } from '../tools.ts';
import { DEFAULT_MARK, DEFAULT_ROUTE_TABLE, type Firewall } from './model.ts';

/** The kernel keeps this number with each rule and route of ours, so we find them again and touch no other. */
const PROTOCOL = '213';

/** What `ip FAMILY KIND add` takes, as in `-4 rule fwmark 0x1 table 100`. */
export type Entry = string;

/** As `ip -json -Numeric` prints a rule or a route. */
interface Listed {
  readonly protocol?: string;
  readonly table?: string;
  readonly fwmark?: string;
}

const ruleEntry = (family: string, mark: unknown, table: unknown): Entry =>
  `${family} rule fwmark ${mark} table ${table}`;
const routeEntry = (family: string, table: unknown): Entry => `${family} route local default dev lo table ${table}`;

export function argumentsOf(verb: 'add' | 'delete', entry: Entry): string[] {
  const words = entry.split(' ');
  return [...words.slice(0, 2), verb, ...words.slice(2), 'protocol', PROTOCOL];
}

/** Where IPv6 is switched off, the kernel refuses its route. */
export async function liveFamilies(): Promise<string[]> {
  const addresses = await readFile('/proc/net/if_inet6', 'latin1').catch(() => '');
  return addresses === '' ? ['-4'] : ['-4', '-6'];
}

export function wantedEntries({ tcp, udp, options }: Firewall, families = ['-4', '-6']): Entry[] {
  if (!udp && tcp?.type !== 'tproxy') return [];
  const { mark = DEFAULT_MARK, routeTable = DEFAULT_ROUTE_TABLE } = options;
  return families.flatMap((family) => [
    routeEntry(family, routeTable),
    ruleEntry(family, `0x${mark.toString(16)}`, routeTable),
  ]);
}

async function list(family: string, ...what: string[]): Promise<Listed[]> {
  return JSON.parse((await runTool('ip', ['-json', '-Numeric', family, ...what])) || '[]');
}

/** Ours. Throws if one of `wanted` would go into a table that is somebody else's. */
export async function presentEntries(wanted: readonly Entry[]): Promise<Entry[]> {
  const present: Entry[] = [];
  const hasIpv6 = await readFile('/proc/net/if_inet6').then(Boolean, () => false);
  for (const family of hasIpv6 ? ['-4', '-6'] : ['-4']) {
    const [rules, routes] = await Promise.all([list(family, 'rule'), list(family, 'route', 'show', 'table', 'all')]);
    for (const { protocol, fwmark, table } of rules) {
      if (protocol === PROTOCOL) present.push(ruleEntry(family, fwmark, table));
    }
    for (const { protocol, table } of routes) {
      if (protocol === PROTOCOL) present.push(routeEntry(family, table));
      else if (wanted.includes(routeEntry(family, table))) {
        throw new UsageError(`routing table ${table} is in use: empty it, or set firewall.routeTable to a free one`);
      }
    }
  }
  return present;
}

export async function changeEntry(verb: 'add' | 'delete', entry: Entry): Promise<void> {
  await runTool('ip', argumentsOf(verb, entry));
}
