// One rule, from its options.

import { at, ConfigError, UsageError } from '../../base/errors.ts';
import { type Address, parsePort } from '../../net/address.ts';
import { NetworkSet, parseNetwork } from '../../net/cidr.ts';
import { programTest } from '../programs/condition.ts';
import type { Program } from '../programs/processes.ts';
import { parseRewrite } from '../rewrite.ts';
import type { CountryOf } from './countries.ts';
import { type DomainSet, domainMatcher } from './domains.ts';
import { findLists, type List } from './lists.ts';
import { parseEach } from './parse-each.ts';
import type { RuleOptions } from './schema.ts';

type PortRange = readonly [first: number, last: number];

/** A condition that is absent holds. */
export interface Rule {
  readonly network: 'tcp' | 'udp' | undefined;
  readonly ports: readonly PortRange[] | undefined;
  readonly isInbound: ((name: string) => boolean) | undefined;
  readonly keys: ReadonlySet<string> | undefined;
  readonly sources: NetworkSet | undefined;
  readonly isProgram: ((program: Program) => boolean) | undefined;
  readonly domains: DomainSet | undefined;
  readonly networks: NetworkSet | undefined;
  readonly isInCountry: ((address: string) => boolean) | undefined;
  readonly lists: readonly List[] | undefined;
  readonly resolves: boolean;
  readonly use: string | undefined;
  readonly rewrite: Partial<Address> | undefined;
}

export function parsePorts(written: string | number): PortRange {
  const [, from, to = from] = /^(\d+)(?: ?- ?(\d+))?$/.exec(String(written).trim()) ?? [];
  if (!from || !to) throw new UsageError(`"${written}" is not a port, or a range such as 6881-6889`);
  const [first, last] = [parsePort(from), parsePort(to)];
  if (first > last) throw new UsageError(`"${written}" holds no port: write the lower one first`);
  return [first, last];
}

function parseCountry(text: string): string {
  const code = text.toUpperCase();
  if (code === 'UK') throw new UsageError('the code of the United Kingdom is GB');
  if (!/^[A-Z]{2}$/.test(code)) throw new UsageError(`"${text}" is not a country: write two letters, as in DE`);
  return code;
}

function countryTest(written: readonly string[], countryOf: CountryOf | undefined): Rule['isInCountry'] {
  const codes = new Set<string | undefined>(parseEach('country', written, parseCountry));
  if (!countryOf) throw new ConfigError(['country'], 'this needs a database: name an mmdb file under countries');
  return (address) => codes.has(countryOf(address));
}

function inboundTest(names: ReadonlySet<string>, prefix: string | undefined): Rule['isInbound'] {
  return (name) => names.has(name) || (prefix !== undefined && name.startsWith(prefix));
}

export async function createRule(
  options: RuleOptions,
  lists: ReadonlyMap<string, List>,
  countryOf: CountryOf | undefined,
): Promise<Rule> {
  const { port, inbound, key, source, cidr, country, list, resolve = false, use, rewrite } = options;
  if (use === undefined && rewrite === undefined) throw new UsageError('a rule needs use, rewrite or both');
  const domains = await domainMatcher(options);
  if (domains && (cidr || country) && !resolve) {
    throw new UsageError('no target is both a name and an address: make this two rules, or add resolve: true');
  }
  return {
    network: options.network,
    ports: port && parseEach('port', port, parsePorts),
    isInbound: inbound && inboundTest(new Set(inbound), options.inboundPrefix),
    keys: key && new Set(key),
    sources: source && new NetworkSet(parseEach('source', source, parseNetwork)),
    isProgram: options.program && programTest(options.program),
    domains,
    networks: cidr && new NetworkSet(parseEach('cidr', cidr, parseNetwork)),
    isInCountry: country && countryTest(country, countryOf),
    lists: list && findLists(list, lists),
    resolves: resolve,
    use,
    rewrite: rewrite === undefined ? undefined : at(['rewrite'], () => parseRewrite(rewrite.trim())),
  };
}
