// blinksocks's ACL: `address[/mask][:port] ban [upload] [download]`. The last matching line wins. It is asked once about
// the client and once about the target, and both answers hold.
import { UsageError } from '../../../base/errors.ts';
import { parseHost, parsePort } from '../../../net/address.ts';
import { ipBytes, ipFamily } from '../../../net/ip.ts';
import type { RuleOptions } from '../../../routing/rules/schema.ts';
import type { Text } from '../../source.ts';
import type { Translation } from '../translation.ts';

const MAX_SKIPPED_SHOWN = 10;
const UNITS: Record<string, number> = { b: 1, k: 2 ** 10, m: 2 ** 20, g: 2 ** 30 };

/** Bytes a second, for each connection. */
export interface Speeds {
  readonly up: number;
  readonly down: number;
}

export const UNLIMITED: Speeds = { up: Infinity, down: Infinity };

/** With no name, network or IPv6 address, it holds for any host. */
interface Line extends Speeds {
  readonly name?: string;
  readonly ipv6?: string;
  readonly network?: { readonly first: number; readonly bits: number };
  readonly port?: number;
  readonly isBan: boolean;
}

function parseSpeed(text = '-'): number {
  if (text === '-') return Infinity;
  const [, amount, unit = ''] = /^(\d{1,12})(b|[kmg]b?)$/.exec(text.toLowerCase()) ?? [];
  const speed = Number(amount) * (UNITS[unit.charAt(0)] ?? 0);
  if (!speed) throw new UsageError(`"${text}" is not a speed such as 120K, or -`);
  return speed;
}

function parseLine(text: string): Line {
  const [address = '', ban = '0', up, down] = text.split(/\s+/);
  // A colon parts the port from the host unless it comes first, so only such IPv6 addresses as ::1 can be spelled.
  const [, host, mask, port = '*'] =
    address.startsWith('::') && ipFamily(address) === 6
      ? [address, parseHost(address)]
      : (/^([^:/]+)(?:\/(\d+))?(?::([^:]+))?$/.exec(address) ?? []);
  const family = ipFamily(host ?? '');
  const isIpv4 = family === 4;
  if (host === undefined || (mask !== undefined && (!isIpv4 || Number(mask) > 32))) {
    throw new UsageError(`"${address}" is not a name, an IPv4 address or network, or *, with an optional port`);
  }
  if (ban !== '0' && ban !== '1') throw new UsageError(`"${ban}" is neither 1, which bans, nor 0`);
  const bits = Number(mask ?? 32);
  const value = isIpv4 ? (ipBytes(host) as Buffer).readUInt32BE() : 0;
  return {
    name: family !== 0 || host === '*' ? undefined : parseHost(host),
    ipv6: family === 6 ? `${host}/128` : undefined,
    network: isIpv4 ? { first: value - (value % 2 ** (32 - bits)), bits } : undefined,
    port: port === '*' ? undefined : parsePort(port),
    isBan: ban === '1',
    up: parseSpeed(up),
    down: parseSpeed(down),
  };
}

export function parseAcl({ text, origin }: Text, into: Translation): Line[] {
  // A file that is being written must not lift every restriction.
  if (text === '') into.refuse({ origin, line: 1, column: 1 }, 'this ACL is empty: write "* 0" if that is meant');
  const lines: Line[] = [];
  let skipped = 0;
  for (const [index, written] of text.split('\n').entries()) {
    const line = written.replace(/#.*/s, '').trim();
    try {
      if (line !== '') lines.push(parseLine(line));
    } catch (error) {
      if (!(error instanceof UsageError)) throw error;
      const why = `as with the original, this line is skipped: ${error.message}`;
      if (++skipped <= MAX_SKIPPED_SHOWN) into.warn({ origin, line: index + 1, column: 1 }, why);
    }
  }
  return lines;
}

const cidrOf = (first: number, bits: number): string =>
  `${[24, 16, 8, 0].map((shift) => (first >>> shift) & 0xff).join('.')}/${bits}`;

/** A binary tree over IPv4, whose leaves hold the line that wins there. */
interface Branch {
  line?: Line;
  halves?: [Branch, Branch];
}

/**
 * Networks, each with its line. None overlap, except that all of IPv6 follows its single addresses.
 * A line with a port would be about the client's own, and is left out.
 */
function clientNetworks(lines: readonly Line[]): [cidr: string, line: Line][] {
  const root: Branch = {};
  const ipv6 = new Map<string, Line>();
  for (const line of lines) {
    if (line.name !== undefined || line.port !== undefined) continue;
    if (line.ipv6) {
      ipv6.set(line.ipv6, line);
      continue;
    }
    if (!line.network) {
      ipv6.clear();
      ipv6.set('::/0', line);
    }
    const { first = 0, bits = 0 } = line.network ?? {};
    let branch = root;
    for (let depth = 0; depth < bits; depth++) {
      branch.halves ??= [{ line: branch.line }, { line: branch.line }];
      branch = branch.halves[((first >>> (31 - depth)) & 1) as 0 | 1];
    }
    Object.assign(branch, { line, halves: undefined });
  }
  const found = [...ipv6].reverse();
  function walk({ line, halves }: Branch, first: number, bits: number): void {
    if (halves) for (const [index, half] of halves.entries()) walk(half, first + index * 2 ** (31 - bits), bits + 1);
    else if (line) found.push([cidrOf(first, bits), line]);
  }
  walk(root, 0, 0);
  return found;
}

/** From the last line to the first. Neighbours that differ only in their host make one rule. */
function targetRules(lines: readonly Line[], useOf: (line: Line) => string): RuleOptions[] {
  const rules: RuleOptions[] = [];
  for (const line of lines.toReversed()) {
    const { name, network, ipv6, port } = line;
    const [use, last] = [useOf(line), rules.at(-1)];
    const kind = network || ipv6 ? 'cidr' : 'exactDomain';
    const host = network ? cidrOf(network.first, network.bits) : (ipv6 ?? name);
    if (host !== undefined && last?.use === use && last.port?.[0] === port && last[kind]?.push(host)) continue;
    rules.push({ ...(host !== undefined && { [kind]: [host] }), port: port === undefined ? undefined : [port], use });
    if (host === undefined && port === undefined) break;
  }
  return rules;
}

/** `wayAt` names the outbound that keeps to those speeds. What no rule takes is unlimited. */
export function aclRules(
  lines: readonly Line[],
  wayAt: (speeds: Speeds) => string,
): { bannedClients: string[]; rules: RuleOptions[] } {
  const bannedClients: string[] = [];
  const slowed = new Map<string, { speeds: Speeds; source: string[] }>();
  for (const [cidr, line] of clientNetworks(lines)) {
    if (line.isBan) bannedClients.push(cidr);
    else if (Math.min(line.up, line.down) < Infinity && !slowed.get(wayAt(line))?.source.push(cidr)) {
      slowed.set(wayAt(line), { speeds: line, source: [cidr] });
    }
  }
  const rulesAt = ({ up, down }: Speeds): RuleOptions[] =>
    targetRules(lines, (line) =>
      line.isBan ? 'block' : wayAt({ up: Math.min(up, line.up), down: Math.min(down, line.down) }),
    );
  const forSlowed = [...slowed].flatMap(([use, { speeds, source }]) =>
    [...rulesAt(speeds), { use }].map((rule) => ({ source, ...rule })),
  );
  return { bannedClients, rules: [...forSlowed, ...rulesAt(UNLIMITED)] };
}
