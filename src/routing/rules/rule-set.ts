import type { Context } from '../../base/context.ts';
import { at, messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import type { Address } from '../../net/address.ts';
import { ipFamily } from '../../net/ip.ts';
import type { Hosts, Resolver } from '../../net/resolver.ts';
import type { Finding } from '../programs/finder.ts';
import type { CountryOf } from './countries.ts';
import { comparableHost } from './domains.ts';
import { anyHolds, isMissing, type List } from './lists.ts';
import { createRule, type Rule } from './rule.ts';
import type { RuleOptions } from './schema.ts';

export interface Question {
  readonly target: Address;
  readonly network: 'tcp' | 'udp';
  readonly inbound: string;
  readonly key: string | undefined;
  /** The client's IP address. */
  readonly source: string;
  /** What a client whose target is an address calls it, as `comparableHost` spells it. */
  readonly name?: string;
  /** Called only when a rule turns on the answer. Once its promise has resolved, it answers at once. */
  readonly findProgram?: () => Finding | Promise<Finding>;
}

export interface Match {
  /** Of the rule in the config. */
  readonly index: number;
  readonly use: string | undefined;
  /** The question's own object, unless the rule rewrites it. */
  readonly target: Address;
  /** Why nobody can tell whether this rule matches. Then `use` is `block`, whatever the rule says. */
  readonly doubt?: string;
}

type Decision = Match | undefined | Promise<Match | undefined>;

export interface RuleSet {
  readonly usesPrograms?: boolean;
  /** A promise only while a rule waits for a name's addresses, a program or a list's first copy. Never throws or rejects. */
  match(question: Question, resolver: Resolver): Decision;
  /** Whether `question.name` could change the match. */
  wantsName?(question: Question): boolean;
}

export interface RuleContext extends Context {
  readonly lists: ReadonlyMap<string, List>;
  /** The path of the mmdb file. */
  readonly countries: string | undefined;
}

const BLOCK = 'block';
const DIRECT = 'direct';

/** The addresses that the conditions see. `failed` means that there may be more. */
interface Found {
  readonly hosts: Hosts;
  readonly failed: boolean;
}

const NOTHING: Found = { hosts: [], failed: false };

function lookUp(resolver: Resolver, name: string, asker: string): Found | Promise<Found> {
  const [ipv4, ipv6] = [resolver.lookup(name, 4, asker), resolver.lookup(name, 6, asker)];
  if (!(ipv4 instanceof Promise || ipv6 instanceof Promise)) return { hosts: [...ipv4, ...ipv6], failed: false };
  return Promise.allSettled([ipv4, ipv6]).then((answers) => ({
    hosts: answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : [])),
    failed: answers.some(({ status }) => status === 'rejected'),
  }));
}

/** Every condition but those on the target's host. */
function concerns(rule: Rule, { network, target: { port }, inbound, key, source }: Question): boolean {
  if (rule.network && rule.network !== network) return false;
  if (rule.ports && !rule.ports.some((range) => range[0] <= port && port <= range[1])) return false;
  if (rule.isInbound && !rule.isInbound(inbound)) return false;
  if (rule.keys && (key === undefined || !rule.keys.has(key))) return false;
  return !rule.sources || rule.sources.has(source);
}

/** One address has to meet all of them. `lists` are left out when they hold the name. */
function addressesMatch(rule: Rule, lists: Rule['lists'], { hosts, failed }: Found): boolean {
  const { networks, isInCountry } = rule;
  if (!networks && !isInCountry && !lists) return true;
  for (const host of hosts) {
    if ((!networks || networks.has(host)) && (!isInCountry || isInCountry(host)) && (!lists || anyHolds(lists, host))) {
      return true;
    }
  }
  // Otherwise whoever can make a lookup fail once would get past a block.
  return failed && rule.use === BLOCK;
}

/** Whether the conditions on addresses are sure to fail, as far as can be told without waiting. */
function isRuledOut(rule: Rule, lists: Rule['lists'], address: string | undefined): boolean {
  if (address === undefined && rule.resolves) return false;
  try {
    const seen = address === undefined ? NOTHING : { hosts: [address], failed: false };
    return !addressesMatch(rule, lists?.some(isMissing) ? undefined : lists, seen);
  } catch {
    return false;
  }
}

function mayHoldNames({ entries }: List): boolean {
  return !entries || entries.names.exact.size + entries.names.suffixes.size > 0 || entries.names.patterns !== undefined;
}

function matchOf({ use, rewrite }: Rule, index: number, target: Address): Match {
  return {
    index,
    use,
    target: rewrite ? { host: rewrite.host ?? target.host, port: rewrite.port ?? target.port } : target,
  };
}

class Rules implements RuleSet {
  readonly usesPrograms: boolean;
  private readonly rules: readonly Rule[];
  private readonly warn: Log['warn'];

  constructor(rules: readonly Rule[], log: Log) {
    this.rules = rules;
    this.usesPrograms = rules.some(({ isProgram }) => isProgram);
    this.warn = throttled(log.warn);
  }

  match(question: Question, resolver: Resolver): Decision {
    return this.rules.length === 0 ? undefined : this.matchFrom(0, question, resolver, undefined);
  }

  wantsName(question: Question): boolean {
    const { host } = question.target;
    for (const rule of this.rules) {
      if (!concerns(rule, question) || (rule.networks && !rule.networks.has(host))) continue;
      if (rule.domains || rule.lists?.some(mayHoldNames)) return true;
      if (!rule.isProgram && !rule.isInCountry && (!rule.lists || anyHolds(rule.lists, host))) return false;
    }
    return false;
  }

  /** After a wait, this starts again at the rule that waited. A name is looked up once at most. */
  private matchFrom(first: number, question: Question, resolver: Resolver, known: Found | undefined): Decision {
    const { target } = question;
    const host = comparableHost(target.host);
    const isName = ipFamily(host) === 0;
    const name = isName ? host : question.name;
    let found = isName ? known : { hosts: [host], failed: false };
    for (let index = first; index < this.rules.length; index++) {
      const rule = this.rules[index] as Rule;
      if (!concerns(rule, question) || (rule.domains && !(name && rule.domains.has(name)))) continue;
      const lists = name && rule.lists && anyHolds(rule.lists, name) ? undefined : rule.lists;

      if (rule.isProgram) {
        if (isRuledOut(rule, lists, isName ? undefined : host)) continue;
        const finding = question.findProgram?.() ?? {};
        if (finding instanceof Promise) return finding.then(() => this.matchFrom(index, question, resolver, found));
        // To pass over a rule that goes direct exposes nothing. To pass over another might.
        if (finding.doubt && rule.use !== DIRECT) return this.refusal(index, target, finding.doubt);
        if (!finding.program || !rule.isProgram(finding.program)) continue;
      }

      if (!found && rule.resolves && (rule.networks || rule.isInCountry || lists)) {
        const answer = lookUp(resolver, host, question.key ?? question.source);
        if (answer instanceof Promise) return answer.then((late) => this.matchFrom(index, question, resolver, late));
        found = answer;
      }
      const seen = isName && !rule.resolves ? NOTHING : (found ?? NOTHING);
      try {
        if (addressesMatch(rule, lists, seen)) return matchOf(rule, index, target);
        const missing = lists?.find(isMissing);
        if (!missing || !addressesMatch(rule, undefined, seen)) continue;
        const again = (): Decision => this.matchFrom(index, question, resolver, found);
        return missing.arrival?.then(again) ?? this.refusal(index, target, `the list ${missing.name} has not arrived`);
      } catch (error) {
        return this.refusal(index, target, `the file of countries is damaged (${messageOf(error)})`);
      }
    }
    return undefined;
  }

  private refusal(index: number, target: Address, doubt: string): Match {
    this.warn('refusing traffic, since a rule cannot be decided', { rule: `rules[${index}]`, cause: doubt });
    return { index, use: BLOCK, target, doubt };
  }
}

async function loadCountries(path: string, context: Context): Promise<CountryOf> {
  const { readCountries } = await import('./countries.ts');
  return readCountries(context.readFile(path), path);
}

/** The paths of its errors start at the top of the config, with `rules` or `countries`. */
export async function createRuleSet(options: readonly RuleOptions[], context: RuleContext): Promise<RuleSet> {
  const { countries, lists } = context;
  const countryOf =
    countries === undefined ? undefined : await at(['countries'], () => loadCountries(countries, context));
  const rules: Rule[] = [];
  for (const [index, rule] of options.entries()) {
    rules.push(await at(['rules', index], () => createRule(rule, lists, countryOf)));
  }
  return new Rules(rules, context.log);
}
