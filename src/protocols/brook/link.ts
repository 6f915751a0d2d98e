// brook://KIND?KIND=SERVER&password=…, with form-encoded values in the order of their keys.
import { type Address, formatAddress } from '../../net/address.ts';
import { parseServer, refuse, splitFirst, tidyLink } from '../link-text.ts';

const SCHEMES = { server: '', wsserver: 'ws', wssserver: 'wss', quicserver: 'quic', socks5: 'socks5' } as const;
export type BrookKind = keyof typeof SCHEMES;

export const DEFAULT_PATH = '/ws';

export const LINK_TEXTS = [
  'password',
  'username',
  'name',
  'address',
  'ca',
  'tlsfingerprint',
  'fragment',
  'clientHKDFInfo',
  'serverHKDFInfo',
  'token',
] as const;
export const LINK_SWITCHES = ['udpovertcp', 'udpoverstream', 'insecure', 'withoutBrookProtocol'] as const;

/** `server` is host:port, or a URL whose scheme tells the kind. */
export type BrookLink = { readonly server: string } & Partial<Record<(typeof LINK_TEXTS)[number], string>> &
  Partial<Record<(typeof LINK_SWITCHES)[number], boolean>>;

export interface BrookServer {
  readonly kind: BrookKind;
  readonly address: Address;
  readonly path: string;
}

export const isBrookLink = (pasted: string): boolean => tidyLink(pasted).startsWith('brook://');

export function parseBrookServer(text: string): BrookServer {
  const [, scheme = '', authority = '', path = ''] = /^(?:(\w+):\/\/)?([^/?#]*)([^?#]*)/.exec(text) ?? [];
  const kind = (Object.keys(SCHEMES) as BrookKind[]).find((each) => SCHEMES[each] === scheme.toLowerCase());
  if (!kind) refuse('a Brook server is host:port, or starts with ws://, wss://, quic:// or socks5://');
  return { kind, address: parseServer(authority), path: path || DEFAULT_PATH };
}

/** `minLength:maxLength:minDelay:maxDelay`, the delays in milliseconds. */
export function parseFragment(text: string): { size: number[]; delay: number[] } {
  const [least = 0, most = 0, shortest = 0, longest = 0] = /^\d+(:\d+){3}$/.test(text)
    ? text.split(':').map(Number)
    : [];
  if (least < 1 || most < least || most > 16_384 || shortest < 1 || longest < shortest || longest > 1000) {
    refuse('fragment is minLength:maxLength:minDelay:maxDelay, with 1 to 16384 bytes and 1 to 1000 ms');
  }
  return { size: [least, most], delay: [shortest, longest] };
}

function checked(link: BrookLink): BrookServer {
  const server = parseBrookServer(link.server);
  if (!link.password && server.kind !== 'socks5') refuse('the link has no password');
  if (link.address) parseServer(link.address);
  if (link.fragment) parseFragment(link.fragment);
  return server;
}

/** Keys that only Brook's apps know are passed over. */
export function parseBrookLink(pasted: string): BrookLink {
  const [, kind, query] = /^brook:\/\/(\w+)\/?\?(.*)$/.exec(splitFirst(tidyLink(pasted), '#')[0]) ?? [];
  if (!kind || !Object.hasOwn(SCHEMES, kind)) {
    refuse(`a Brook link starts with brook://KIND?, where KIND is one of ${Object.keys(SCHEMES).join(', ')}`);
  }
  const values = new URLSearchParams(query);
  const link: BrookLink = {
    server: values.get(kind) || refuse(`the link names no server: it needs ${kind}=…`),
    ...Object.fromEntries(LINK_TEXTS.filter((key) => values.get(key)).map((key) => [key, values.get(key)])),
    ...Object.fromEntries(LINK_SWITCHES.filter((key) => values.get(key) === 'true').map((key) => [key, true])),
  };
  if (checked(link).kind !== kind) {
    const scheme = SCHEMES[kind as BrookKind];
    refuse(`in a ${kind} link, the server is written ${scheme && `${scheme}://`}host:port`);
  }
  return link;
}

/** From the parts that `parseBrookLink` gives, as somebody may have edited them. */
export function brookLinkFrom(parts: Record<string, unknown>): BrookLink {
  const texts: readonly string[] = ['server', ...LINK_TEXTS];
  const known = [...texts, ...LINK_SWITCHES];
  for (const [key, value] of Object.entries(parts)) {
    if (!known.includes(key)) refuse(`a Brook link has no part "${key}": use ${known.join(', ')}`);
    const type = texts.includes(key) ? 'string' : 'boolean';
    if (value !== null && typeof value !== type) refuse(`${key}: it must be a ${type}`);
  }
  return parts.server ? (parts as BrookLink) : refuse('a Brook link needs a server');
}

export function formatBrookLink(link: BrookLink): string {
  const { kind } = checked(link);
  const values = new URLSearchParams({ [kind]: link.server });
  for (const key of [...LINK_TEXTS, ...LINK_SWITCHES]) if (link[key]) values.set(key, String(link[key]));
  values.sort();
  return `brook://${kind}?${values}`;
}

/** What a link's `server` is for a server of this kind. */
export function formatBrookServer(kind: BrookKind, address: Address, path = ''): string {
  return `${SCHEMES[kind] && `${SCHEMES[kind]}://`}${formatAddress(address)}${path}`;
}
