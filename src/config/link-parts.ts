// An ss:// or brook:// link as flat parts that JSON can hold, for people and programs to edit.
import { UsageError } from '../base/errors.ts';
import { parseHost, parsePort } from '../net/address.ts';
import {
  type BrookLink,
  brookLinkFrom,
  formatBrookLink,
  isBrookLink,
  parseBrookLink,
} from '../protocols/brook/link.ts';
import { formatLink, type Link, parseLink } from '../protocols/shadowsocks/link.ts';
import { CARRIER_KEYS } from '../protocols/shadowsocks/link-carrier.ts';
import { DEFAULT_METHOD } from '../protocols/shadowsocks/methods.ts';
import { parsePrefixHex } from '../protocols/shadowsocks/prefix.ts';

const PROTOCOL = 'shadowsocks';
const PARTS = [
  'protocol',
  'host',
  'port',
  'method',
  'password',
  'name',
  'plugin',
  'pluginOptions',
  'prefixHex',
  'shape',
  ...CARRIER_KEYS,
] as const;

type Texts = Partial<Record<(typeof PARTS)[number], string>>;
type ShadowsocksParts = Omit<Link, 'prefix'> & { readonly protocol: typeof PROTOCOL; readonly prefixHex?: string };

export function readLinkParts(text: string): ShadowsocksParts | (BrookLink & { readonly protocol: 'brook' }) {
  if (isBrookLink(text)) return { protocol: 'brook', ...parseBrookLink(text) };
  const { prefix, ...link } = parseLink(text);
  const prefixHex = prefix && Buffer.from(prefix, 'latin1').toString('hex');
  // In the order of PARTS, and without those that are absent.
  return JSON.parse(JSON.stringify({ protocol: PROTOCOL, ...link, prefixHex }, [...PARTS]));
}

function textsOf(parts: object): Texts {
  const texts: Texts = {};
  for (const [key, value] of Object.entries(parts)) {
    const part = PARTS.find((known) => known === key);
    if (!part) throw new UsageError(`a link has no part "${key}": use ${PARTS.join(', ')}`);
    if (value === null) continue;
    if (typeof value !== 'string' && !(part === 'port' && typeof value === 'number')) {
      throw new UsageError(`${part}: write it in quotes`);
    }
    texts[part] = String(value);
  }
  return texts;
}

function named<T>(part: string, parse: (text: string) => T, text: string): T {
  try {
    return parse(text);
  } catch (error) {
    throw error instanceof UsageError ? new UsageError(`${part}: ${error.message}`) : error;
  }
}

export function writeLinkParts(given: Readonly<Record<string, unknown>>): string {
  const { protocol = PROTOCOL, ...parts } = Object.fromEntries(
    Object.entries(given).filter(([, value]) => value !== undefined),
  );
  if (protocol === 'brook') return formatBrookLink(brookLinkFrom(parts));
  const texts = textsOf(parts);
  if ((protocol ?? PROTOCOL) !== PROTOCOL) {
    throw new UsageError(`protocol: only "${PROTOCOL}" and "brook" links can be written`);
  }
  const { host, port, method = DEFAULT_METHOD, password, prefixHex } = texts;
  if (host === undefined || port === undefined || password === undefined) {
    throw new UsageError('a link needs a host, a port and a password');
  }
  const prefix = prefixHex && parsePrefixHex(prefixHex);
  const server = { host: named('host', parseHost, host), port: named('port', parsePort, port) };
  return formatLink({ ...texts, ...server, method, password, prefix });
}
