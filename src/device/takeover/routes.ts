// Policy routing. The main table is never edited, and the routes in our tables vanish with the device. Every rule
// bears our protocol number, by which a later process finds it.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { OWN_MARK } from '../../net/own-traffic.ts';
import type { Family } from '../../net/resolver.ts';
import { familyOf } from '../../net/sockets/calls.ts';
import { runTool } from '../tools.ts';
import { LOCAL_RANGES } from './local-ranges.ts';

const PROTOCOL = '119';
const TABLES = { routes: 7700, dns: 7701 };
const PRIORITY = { passes: 7700, dns: 7701, otherDns: 7702, lan: 7703, routes: 7704, end: 7705 };
/** A rule that does nothing, at this priority plus the old `rp_filter`, is the journal of that setting. */
const OLD_FILTER_PRIORITY = 7710;
const IPV4_SETTINGS = '/proc/sys/net/ipv4/conf';
const [STRICT, LOOSE] = [1, 2];

export interface Routing {
  readonly name: string;
  readonly addresses: readonly string[];
  readonly routes: readonly string[];
  readonly takesDns: boolean;
}

const families = (): Family[] => (existsSync('/proc/sys/net/ipv6') ? [4, 6] : [4]);
const filterPath = (device: string): string => `${IPV4_SETTINGS}/${device}/rp_filter`;
const filterOf = (device: string): number => Number(readFileSync(filterPath(device), 'latin1'));
const ofFamily = (family: Family, all: readonly string[]): string[] => all.filter((one) => familyOf(one) === family);
const rule = (priority: number, text: string): string => `rule add priority ${priority} protocol ${PROTOCOL} ${text}`;

async function ip(family: Family, commands: readonly string[]): Promise<void> {
  await runTool('ip', [`-${family}`, '-batch', '-'], `${commands.join('\n')}\n`);
}

function attachedNetworks(device: string): string[] {
  return Object.entries(networkInterfaces())
    .flatMap(([name, addresses]) => (name === device ? [] : (addresses ?? [])))
    .flatMap(({ internal, scopeid, cidr }) => (internal || scopeid || !cidr ? [] : cidr));
}

function carries(family: Family, device: string): boolean {
  return family === 4 || readFileSync(`/proc/sys/net/ipv6/conf/${device}/disable_ipv6`, 'latin1').trim() === '0';
}

function commandsFor(family: Family, { name, addresses, routes, takesDns }: Routing): string[] {
  const own = carries(family, name) ? ofFamily(family, addresses) : [];
  // A family that the device cannot carry is refused, and not left to go around it.
  const route = (to: string, table: number): string =>
    `route replace ${own.length > 0 ? `${to} dev ${name}` : `unreachable ${to}`} table ${table} protocol ${PROTOCOL}`;
  const passes = [`fwmark ${OWN_MARK.value}/${OWN_MARK.mask}`, `iif ${name}`];
  if (family === 4) passes.push('ipproto 17 sport 68 dport 67');
  const lan = new Set([...LOCAL_RANGES[family], ...ofFamily(family, attachedNetworks(name))]);
  // By number, since a small system has no /etc/protocols.
  const dns = takesDns ? ['ipproto 6 dport 53', 'ipproto 17 dport 53'] : [];
  return [
    ...ofFamily(family, routes).map((to) => route(to, TABLES.routes)),
    ...(takesDns ? [route('default', TABLES.dns)] : []),
    rule(PRIORITY.end, 'nop'),
    ...passes.map((match) => rule(PRIORITY.passes, `${match} goto ${PRIORITY.end}`)),
    ...dns.map((match) => rule(PRIORITY.dns, `${match} lookup ${TABLES.dns}`)),
    ...dns.map((match) => rule(PRIORITY.otherDns, `${match} prohibit`)),
    ...[...lan].map((to) => rule(PRIORITY.lan, `to ${to} lookup main suppress_prefixlength 0`)),
    rule(PRIORITY.routes, `lookup ${TABLES.routes}`),
  ];
}

/** The strict check of return paths knows no marks, so it would drop the server's replies. The higher value counts. */
async function loosenReturnPaths(): Promise<void> {
  const old = filterOf('all');
  if (old === LOOSE || !readdirSync(IPV4_SETTINGS).some((device) => filterOf(device) === STRICT)) return;
  await ip(4, [rule(OLD_FILTER_PRIORITY + old, 'nop')]);
  writeFileSync(filterPath('all'), String(LOOSE));
}

export async function raiseDevice(name: string, addresses: readonly string[]): Promise<void> {
  await ip(4, [
    `link set dev ${name} up`,
    ...ofFamily(4, addresses).map((own) => `address replace ${own} dev ${name}`),
  ]);
  if (!families().includes(6) || !carries(6, name)) return;
  await ip(
    6,
    ofFamily(6, addresses).map((own) => `address replace ${own} dev ${name} nodad`),
  );
}

export async function setRoutes(routing: Routing): Promise<void> {
  await loosenReturnPaths();
  for (const family of families()) await ip(family, commandsFor(family, routing));
}

/** Whichever process set them. Returns whether there were any. */
export async function restoreRoutes(): Promise<boolean> {
  let found = false;
  for (const family of families()) {
    const list = async (kind: string, ...filter: string[]) =>
      JSON.parse(await runTool('ip', [`-${family}`, '-json', '-details', '-Numeric', kind, 'show', ...filter]));
    const rules: { priority: number; protocol?: string }[] = await list('rule');
    const priorities = rules.filter(({ protocol }) => protocol === PROTOCOL).map(({ priority }) => priority);
    const routes: { table?: string }[] = await list('route', 'table', 'all', 'protocol', PROTOCOL);
    const tables = Object.values(TABLES).filter((own) => routes.some(({ table }) => Number(table) === own));
    if (priorities.length + tables.length === 0) continue;
    found = true;
    const noted = priorities.find((priority) => priority >= OLD_FILTER_PRIORITY);
    if (noted && filterOf('all') === LOOSE) writeFileSync(filterPath('all'), String(noted - OLD_FILTER_PRIORITY));
    await ip(family, [
      ...tables.map((table) => `route flush table ${table} protocol ${PROTOCOL}`),
      ...priorities.map((priority) => `rule delete priority ${priority} protocol ${PROTOCOL}`),
    ]);
  }
  return found;
}
