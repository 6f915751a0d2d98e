// The text of a list, in the forms in which people publish them.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { UsageError } from '../../base/errors.ts';
import { encodingOf } from '../../base/text.ts';
import { type Network, NetworkSet, readNetwork } from '../../net/cidr.ts';
import { ipFamily } from '../../net/ip.ts';
import { writtenName } from '../dns/names.ts';
import { DomainSet } from './domains.ts';

export const MAX_LIST_BYTES = 32 * 1024 * 1024;
/** Traffic goes on between these. */
const LINES_AT_A_TIME = 8192;
const MAX_NAMED_LINES = 5;

/** A name and its subdomains, as wildcard lists, v2ray, Adblock and dnsmasq write it. */
const DECORATED = /^(?:(?:[*+]?\.|domain:)(.+)|\|\|(.+)\^|(?:server|address|local)=\/(.+)\/[^/]*)$/;
/** Hosts files start with the machine's own names, which are no part of the list. */
const OWN_NAME = /^(localhost(\.localdomain)?|local|broadcasthost|ip6-\w+|0\.0\.0\.0)$/i;

export interface Entries {
  readonly names: DomainSet;
  readonly networks: NetworkSet;
  readonly goodLines: number;
  readonly badLines: number;
  /** The numbers of the first few, as in "3, 17 and 40 more". */
  readonly badLineNumbers: string;
}

function addNames(into: Set<string>, texts: readonly string[]): boolean {
  const names = texts.map(writtenName);
  if (names.includes(undefined)) return false;
  for (const name of names) into.add(name as string);
  return true;
}

/** False if `entry` cannot be read. Then nothing of it is added. */
function addEntry(entry: string, names: DomainSet, networks: Network[]): boolean {
  const network = readNetwork(entry);
  const name = network ? undefined : writtenName(entry);
  if (network) networks.push(network);
  if (name) names.suffixes.add(name);
  return network !== undefined || name !== undefined || addInOtherForm(entry, names);
}

function addInOtherForm(entry: string, names: DomainSet): boolean {
  if (/\s/.test(entry)) {
    const [address = '', ...hosts] = entry.split(/\s+/);
    const listed = hosts.filter((host) => !OWN_NAME.test(host));
    return ipFamily(address.replace(/%.*/, '')) !== 0 && addNames(names.exact, listed);
  }
  if (entry.startsWith('full:')) return addNames(names.exact, [entry.slice('full:'.length)]);
  const [, prefixed, adblock, dnsmasq] = DECORATED.exec(entry) ?? [];
  return addNames(names.suffixes, dnsmasq?.split('/') ?? [prefixed ?? adblock ?? '']);
}

function withoutComment(line: string): string {
  const text = line.trim();
  if (/^([#;!]|\/\/|\[Adblock)/.test(text)) return '';
  const at = text.search(/#|\s;/);
  // Adblock's `example.org##.banner` is no comment, and does not list that site.
  return at < 0 || /^\S#[@?$%]?#/.test(text.slice(at - 1)) ? text : text.slice(0, at).trimEnd();
}

export async function parseList(bytes: Buffer): Promise<Entries> {
  if (bytes.length > MAX_LIST_BYTES) throw new UsageError(`a list has at most ${MAX_LIST_BYTES >> 20} MiB`);
  // Not `decodeText`: a comment in a code page must not cost the list. An entry in one is a bad line.
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  const names = new DomainSet();
  const networks: Network[] = [];
  const named: number[] = [];
  let [number, goodLines, badLines] = [0, 0, 0];
  for (const [, line = ''] of text.matchAll(/([^\r\n]*)(?:\r\n?|\n|$)/g)) {
    if (++number % LINES_AT_A_TIME === 0) await nextTurn();
    const entry = withoutComment(line);
    if (entry === '') continue;
    if (addEntry(entry, names, networks)) goodLines++;
    else if (++badLines <= MAX_NAMED_LINES) named.push(number);
  }
  const badLineNumbers = named.join(', ') + (badLines > named.length ? ` and ${badLines - named.length} more` : '');
  return { names, networks: new NetworkSet(networks), goodLines, badLines, badLineNumbers };
}
