// A link is a whole outbound.
import { UsageError } from '../base/errors.ts';
import type { ClientCarrierOptions } from '../carriers/schemas.ts';
import { parseBrookLink } from '../protocols/brook/link.ts';
import { splitFirst, tidyLink } from '../protocols/link-text.ts';
import { parseProxyLink } from '../protocols/proxy/link.ts';
import { parseLink } from '../protocols/shadowsocks/link.ts';
import { parseSshLink } from '../protocols/ssh/link.ts';
import { outboundFromBrookLink } from './brook-link.ts';
import type { OutboundOptions, TypedOutboundOptions } from './schema.ts';
import { serverOfLink } from './shadowsocks-link.ts';

/** What a dynamic key leads to, saved in a file. */
export const IS_KEY_DOCUMENT = /^[^\S\r\n]*(\{|"?[\w$]+"?:\s)/m;

/** The URL to fetch for `ssconf://` or `https://`. What follows a # is a name. */
export function dynamicKeyUrl(pasted: string): string {
  const [url] = splitFirst(tidyLink(pasted).replace(/^ssconf:/, 'https:'), '#');
  if (/^https:\/\/[^/]/.test(url) && URL.canParse(url)) return new URL(url).href;
  throw new UsageError('a dynamic key is a URL that starts with ssconf:// or https://');
}

/** A signed list needs no TLS to be believed, so its mirror may be `http://` too. */
export function mirrorUrl(pasted: string): string {
  const [url] = splitFirst(tidyLink(pasted).replace(/^ssconf:/, 'https:'), '#');
  if (/^https?:\/\/[^/]/.test(url) && URL.canParse(url)) return new URL(url).href;
  throw new UsageError("a signed list's mirror is a URL that starts with https:// or http://");
}

/** A proxy's link has no path or query, and the URL of a key no login. */
function isDynamicKey(link: string): boolean {
  if (link.startsWith('ssconf://')) return true;
  const [, authority, rest = ''] = /^https:\/\/([^/?#]*)([^#]*)/.exec(link) ?? [];
  if (authority === undefined || /^\/?$/.test(rest.trimEnd())) return false;
  // In user:1/x@host and in host/x@y alike, the "@" may end a password.
  if (!authority.includes('@') && !(authority.includes(':') && rest.includes('@'))) return true;
  throw new UsageError(
    `the link is ambiguous: for a dynamic key write ssconf:// in place of https://, and in a proxy's link end after the port and write "/" as %2F and "?" as %3F`,
  );
}

/** For a link that is taken as an HTTPS proxy, though a key might be served at the root of that host. */
export function mayBeDynamicKey(options: OutboundOptions): boolean {
  if (typeof options === 'string') return /^https:\/\/[^/?#@]*\/?\s*(#|$)/.test(tidyLink(options));
  return 'link' in options && !options.carriers && mayBeDynamicKey(options.link);
}

/** A lone `split` is meant for the link's own TLS. */
function withCarriersBeside(own: ClientCarrierOptions[], beside: ClientCarrierOptions[]): ClientCarrierOptions[] {
  const tls = own.findIndex(({ type }) => type === 'tls');
  const isLoneSplit = beside.length === 1 && beside[0]?.type === 'split';
  return isLoneSplit && tls >= 0 ? own.toSpliced(tls, 0, ...beside) : [...own, ...beside];
}

/** Throws a UsageError, which holds no secret, for a bad link. */
export function expandOutbound(options: OutboundOptions, allowedPlugins: readonly string[] = []): TypedOutboundOptions {
  if (typeof options === 'string') return expandOutbound({ link: options }, allowedPlugins);
  if (!('link' in options)) return options;
  const { link: pasted, allowStreamCipher: streamCiphers = false, ...rest } = options;
  const link = tidyLink(pasted);
  if (link.startsWith('ss://')) {
    const server = serverOfLink(parseLink(link), { streamCiphers, plugins: allowedPlugins });
    // Carriers beside a link go inside its plugin, and cannot take it away.
    const carriers = withCarriersBeside(server.carriers ?? [], rest.carriers ?? []);
    return { ...server, ...rest, ...(carriers.length > 0 && { carriers }) };
  }
  if (link.startsWith('brook://')) {
    const server = outboundFromBrookLink(parseBrookLink(link));
    // Carriers beside a link go around its own, as a split of its ClientHello has to.
    const carriers = [...(rest.carriers ?? []), ...(server.carriers ?? [])];
    return { ...server, ...rest, ...(carriers.length > 0 && { carriers }) };
  }
  if (link.startsWith('ssh://')) {
    const server = parseSshLink(link);
    // Carriers beside the link go around its obfuscation, which has to see the handshake.
    const carriers = [...(rest.carriers ?? []), ...(server.carriers ?? [])];
    return { ...server, ...rest, ...(carriers.length > 0 && { carriers }) };
  }
  if (isDynamicKey(link)) {
    const { carriers, ...shared } = rest;
    if (carriers) throw new UsageError('a dynamic key takes no carriers: its document names the way to its servers');
    return { type: 'dynamic', url: dynamicKeyUrl(link), ...shared, ...(streamCiphers && { allowStreamCipher: true }) };
  }
  const proxy = parseProxyLink(link);
  if (!proxy)
    throw new UsageError(
      'this is not a link that starts with ss://, brook://, ssh://, socks5://, http://, https:// or ssconf://',
    );
  // Carriers beside an https link may say how TLS is verified, but cannot take it away.
  const { carriers = [] } = rest;
  const lacksTls = link.startsWith('https://') && !carriers.some(({ type }) => type === 'tls');
  return { ...proxy, ...rest, ...(lacksTls && { carriers: [...carriers, { type: 'tls' }] }) };
}
