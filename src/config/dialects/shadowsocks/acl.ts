// ACL files, with the additions of shadowsocks-rust.
import { parseNetwork } from '../../../net/cidr.ts';
import { ipFamily } from '../../../net/ip.ts';
import { writtenName } from '../../../routing/dns/names.ts';
import type { Place } from '../../read/tree.ts';
import type { Text } from '../../source.ts';
import type { Translation } from '../translation.ts';

export interface AclEntry {
  /** The key of a native rule that takes it. */
  readonly kind: 'cidr' | 'domain' | 'exactDomain' | 'domainPattern';
  readonly text: string;
  readonly place: Place;
}

type ListName = 'black' | 'white' | 'outboundBlock' | 'outboundAllow';

export interface Acl extends Readonly<Record<ListName, AclEntry[]>> {
  /** What no list holds is bypassed by a client, and rejected by a server. */
  whiteListOnly: boolean;
  outboundAllowListOnly: boolean;
  /** Where both lists hold a target, libev and shadowsocks-rust decide differently. */
  isRust: boolean;
}

const LISTS = new Map<string, ListName>([
  ['[bypass_list]', 'black'],
  ['[black_list]', 'black'],
  ['[proxy_list]', 'white'],
  ['[white_list]', 'white'],
  ['[outbound_block_list]', 'outboundBlock'],
  ['[outbound_allow_list]', 'outboundAllow'],
]);

const DEFAULTS = new Map<string, Partial<Acl>>([
  ['[proxy_all]', { whiteListOnly: false }],
  ['[accept_all]', { whiteListOnly: false }],
  ['[bypass_all]', { whiteListOnly: true }],
  ['[reject_all]', { whiteListOnly: true }],
  ['[outbound_allow_all]', { outboundAllowListOnly: false }],
  ['[outbound_block_all]', { outboundAllowListOnly: true }],
]);

const RUST_ONLY = /^(\||\[outbound_(allow|block_all))/;
const MAX_SKIPPED_SHOWN = 10;

function entryOf(line: string, place: Place): AclEntry {
  if (line.startsWith('||')) return { kind: 'domain', text: line.slice(2), place };
  if (line.startsWith('|')) return { kind: 'exactDomain', text: line.slice(1), place };
  // As a pattern, a mistyped network would match nothing, in silence.
  const isNetwork = ipFamily(line.split(/[\s/,;]/)[0] as string) !== 0 || /^[\d.]+\/|^\d+(\.\d+){3}$/.test(line);
  if (isNetwork) parseNetwork(line);
  return { kind: isNetwork ? 'cidr' : 'domainPattern', text: line, place };
}

/** shadowsocks-rust takes these patterns for a plain name, whether or not they end in `$`. */
const PLAIN_NAME = /^(?:(\((?:\?:)?\^\|\\\.\)|(?:\^\.[+*])?\\\.)|\^)([\w-]+(?:\\\.[\w-]+)*)(?:\\\.)?(\$?)$/;

/** So `\.a\.org$` holds a.org itself, and `^a\.org` nothing longer. A list that protects keeps the wider reading too. */
function asRustReads(entry: AclEntry, protects: boolean): AclEntry[] {
  const [, subdomains, name, end] = (entry.kind === 'domainPattern' && PLAIN_NAME.exec(entry.text)) || [];
  const text = name && writtenName(name.replaceAll('\\', ''));
  if (!text) return [entry];
  const plain: AclEntry = { kind: subdomains ? 'domain' : 'exactDomain', text, place: entry.place };
  return protects && !end ? [plain, entry] : [plain];
}

export function parseAcl({ text, origin }: Text, isRust: boolean, into: Translation): Acl {
  const lists = { black: [], white: [], outboundBlock: [], outboundAllow: [] };
  const acl: Acl = { ...lists, whiteListOnly: false, outboundAllowListOnly: false, isRust };
  // A file that is being written must not lift every restriction.
  if (text === '')
    into.refuse({ origin, line: 1, column: 1 }, 'this ACL is empty: write [accept_all] if that is meant');
  let list = acl.black;
  let skipped = 0;
  for (const [index, written] of text.split('\n').entries()) {
    const line = written.replace(/#.*/s, '').trim();
    const place = { origin, line: index + 1, column: 1 };
    const listName = LISTS.get(line);
    if (RUST_ONLY.test(line)) acl.isRust = true;
    if (listName) list = acl[listName];
    else if (DEFAULTS.has(line)) Object.assign(acl, DEFAULTS.get(line));
    else if (/^\[[\w ]+\]$|^\[?\w+_(list|all)\b/i.test(line)) {
      // As a pattern, it would match nearly every name.
      into.refuse(place, `unknown section: there are ${[...LISTS.keys(), ...DEFAULTS.keys()].join(', ')}`);
    } else if (/[^!-~]/.test(line) && ipFamily(line.split(/[\s/]/)[0] as string) === 0) {
      const why = 'no name holds a space or a character beyond ASCII, so this line is skipped';
      if (++skipped <= MAX_SKIPPED_SHOWN) into.warn(place, why);
    } else if (line !== '') list.push(into.at(place, () => entryOf(line, place)));
  }
  if (!acl.isRust) return acl;
  const read = (name: ListName): [ListName, AclEntry[]] => [
    name,
    acl[name].flatMap((entry) => asRustReads(entry, name === 'white' || name === 'outboundBlock')),
  ];
  return { ...acl, ...Object.fromEntries([...new Set(LISTS.values())].map(read)) };
}
