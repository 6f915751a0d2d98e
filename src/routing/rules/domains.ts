import { at, UsageError } from '../../base/errors.ts';
import { ipFamily } from '../../net/ip.ts';
import { writtenName } from '../dns/names.ts';
import { parseEach } from './parse-each.ts';
import type { Patterns } from './patterns.ts';
import type { RuleOptions } from './schema.ts';

/** A target's host as every matcher expects it: lower case, without a final dot. */
export function comparableHost(host: string): string {
  let end = host.length;
  while (host[end - 1] === '.') end--;
  return host.slice(0, end).toLowerCase();
}

export class DomainSet {
  readonly exact = new Set<string>();
  /** Each stands for itself and its subdomains. */
  readonly suffixes = new Set<string>();
  patterns: Patterns | undefined;

  /** `name` is as `comparableHost` spells it. */
  has(name: string): boolean {
    if (this.exact.has(name) || this.suffixes.has(name)) return true;
    for (let dot = name.indexOf('.'); dot >= 0; dot = name.indexOf('.', dot + 1)) {
      if (this.suffixes.has(name.slice(dot + 1))) return true;
    }
    return this.patterns?.has(name) ?? false;
  }
}

export function parseDomain(text: string): string {
  const name = writtenName(text.trim());
  if (name !== undefined) return name;
  const advice =
    ipFamily(text.replace(/\/\d+$/, '')) !== 0
      ? 'addresses go under cidr'
      : 'write it as in example.org, with no wildcard, leading dot, scheme or port';
  throw new UsageError(`"${text}" is not a domain: ${advice}`);
}

/** Nearly all the patterns that people publish spell out one name, with or without its subdomains. */
const SPELLED_OUT = /^(?:\^|(\((?:\?:)?\^\|\\\.\)|\^\((?:\?:)?\.\*\\\.\)\?))((?:[\w-]|\\[.-])+)\$$/;

type DomainOptions = Pick<RuleOptions, 'domain' | 'exactDomain' | 'domainPattern'>;

/** Nothing if `options` has none of the three keys. */
export async function domainMatcher(options: DomainOptions): Promise<DomainSet | undefined> {
  const { domain, exactDomain, domainPattern } = options;
  if (!domain && !exactDomain && !domainPattern) return undefined;
  const set = new DomainSet();
  for (const name of parseEach('domain', domain ?? [], parseDomain)) set.suffixes.add(name);
  for (const name of parseEach('exactDomain', exactDomain ?? [], parseDomain)) set.exact.add(name);
  for (const [index, text] of domainPattern?.entries() ?? []) {
    const [, subdomains, name] = SPELLED_OUT.exec(text) ?? [];
    if (name !== undefined) (subdomains ? set.suffixes : set.exact).add(name.replaceAll('\\', '').toLowerCase());
    else {
      set.patterns ??= new (await import('./patterns.ts')).Patterns();
      at(['domainPattern', index], () => set.patterns?.add(text));
    }
  }
  return set;
}
