// ss://USER@host:port[/?plugin=…&prefix=…][#name], where USER is "method:password" in base64 or percent-encoded
// (SIP002), and the older ss://BASE64(method:password@host:port)[#name].
import { isUtf8 } from 'node:buffer';
import { type Allows, NOTHING_ALLOWED, PLUGIN_NAME } from '../../base/allows.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { decodeEscapes, ESCAPE_ADVICE, parseServer, refuse, splitAt, splitFirst, tidyLink } from '../link-text.ts';
import { CARRIER_KEYS, checkCarrierKey, type LinkCarrier } from './link-carrier.ts';
import { isUnencrypted, UNENCRYPTED } from './methods.ts';
import { checkPrefix } from './prefix.ts';
import type { ShadowsocksOutboundOptions } from './schema.ts';
import { parseSecret, parseStreamSecret } from './secret.ts';

export interface Link extends Address, LinkCarrier {
  readonly method: string;
  readonly password: string;
  readonly name?: string;
  readonly plugin?: string;
  /** Flags and pairs as a SIP003 plugin receives them, escapes included: `tls;host=example.com`. */
  readonly pluginOptions?: string;
  /** One character for each byte. Empty asks for a fully random salt. */
  readonly prefix?: string;
  /** A built-in shape, or `mux` for sessions without one. Stock apps ignore it. */
  readonly shape?: string;
}

function decodeBase64(text: string): string {
  const bytes = Buffer.from(text, 'base64');
  if (/^[\w+/-]+={0,2}$/.test(text) && isUtf8(bytes) && bytes.includes(':')) return bytes.toString();
  return refuse('the link holds no "method:password", plain or in base64: copy the whole link again');
}

/** The link without what copying put around and into it. */
export function cleanLink(pasted: string): string {
  const text = tidyLink(pasted);
  return text.startsWith('ss://') ? text : refuse('this is not a Shadowsocks link, which starts with "ss://"');
}

/** The method under its own name, and a password that suits it. */
function checkKey(method: string, password: string): Pick<Link, 'method' | 'password'> {
  // Reading a link is harmless. Using it takes the user's consent.
  const stream = parseStreamSecret({ method, password, allowStreamCipher: true });
  if (stream) return { method: stream.method.name, password };
  return { method: isUnencrypted(method) ? UNENCRYPTED : parseSecret(method, password).method.name, password };
}

/** Returns "method:password" and "host:port". `rest` is what follows `authority` in the link. */
function splitAuthority(authority: string, rest: string): [string, string] {
  const [user, server] = splitAt(authority, authority.lastIndexOf('@'));
  const isPlain = /:|%3a/i.test(user);
  // A raw "#" or "?" in the password leaves the real server in `rest`. A 2022 key has neither.
  const isCut = server === '' ? rest.includes('@') : !/^2022-/.test(user) && /@[^@]+:\d+\/?($|[?#])/.test(rest);
  if (isPlain && isCut) refuse(`the link is ambiguous: ${ESCAPE_ADVICE}`);
  if (authority.includes('@')) {
    const text = decodeEscapes(user, () => refuse(`the link has a bad escape: ${ESCAPE_ADVICE}`));
    return [isPlain ? text : decodeBase64(text), decodeEscapes(server)];
  }
  const whole = isPlain ? '' : decodeBase64(decodeEscapes(user));
  if (!whole.includes('@')) refuse('the link needs both a key and a server, as in method:password@host:port');
  return splitAt(whole, whole.lastIndexOf('@'));
}

function parsePlugin(value: string): Pick<Link, 'plugin' | 'pluginOptions'> {
  const [, name = '', options] = /^((?:\\.?|[^\\;])*);?(.*)$/s.exec(value) ?? [];
  if (name === '') refuse('the link has plugin options, but names no plugin');
  return { plugin: name.replace(/\\(.)/gs, '$1'), ...(options && { pluginOptions: options }) };
}

/** A link must not make the client read a file. */
function checkShapeName(text: string): string {
  if (/^(mux|pad|adaptive|constant:[\w./]{1,60})$/.test(text)) return text;
  return refuse("the link's shape is not mux, pad, adaptive or constant:RATE");
}

function parseQuery(query: string): Pick<Link, 'plugin' | 'pluginOptions' | 'prefix' | 'shape'> & LinkCarrier {
  const parts = {};
  // A link copied out of a page's source has "&amp;", which must not hide a plugin.
  for (const pair of query.split(/&(?:amp;)?/)) {
    const [key, value] = splitFirst(pair, '=');
    const known = decodeEscapes(key).toLowerCase();
    if (known === 'plugin' && value !== '') Object.assign(parts, parsePlugin(decodeEscapes(value)));
    if (known === 'shape') Object.assign(parts, { shape: checkShapeName(decodeEscapes(value)) });
    const own = CARRIER_KEYS.find((name) => name.toLowerCase() === known);
    if (own) Object.assign(parts, { [own]: checkCarrierKey(own, decodeEscapes(value)) });
    if (known === 'prefix') {
      const notUtf8 = (): never => refuse("the link's prefix is not UTF-8: write the byte A8 as %C2%A8, not as %A8");
      Object.assign(parts, { prefix: decodeEscapes(value.replaceAll('+', ' '), notUtf8) });
    }
  }
  return parts;
}

/** Reads a link in any form, as pasted. Throws a UsageError unless it names a server and a usable key. */
export function parseLink(pasted: string): Link {
  const text = cleanLink(pasted).slice('ss://'.length);
  const [body, fragment] = splitFirst(text, '#');
  const [authority, query] = splitFirst(body, '?');
  const [user, server] = splitAuthority(authority.trimEnd().replace(/\/$/, ''), text.slice(authority.length));
  const { method, password } = checkKey(...splitFirst(user, ':'));
  const options = parseQuery(query);
  checkPrefix(options.prefix, method);
  const name = decodeEscapes(fragment);
  return { ...parseServer(server), method, password, ...(name && { name }), ...options };
}

/** Also escapes what `encodeURIComponent` leaves, at which chat programs and shells would end the link. */
function encodeEscapes(text: string): string {
  const wellFormed = Buffer.from(text).toString();
  return encodeURIComponent(wellFormed).replace(/[!'()*]/g, (c) => `%${c.charCodeAt(0).toString(16).toUpperCase()}`);
}

/** Writes the SIP002 form. Throws a UsageError for what `parseLink` would refuse. */
export function formatLink(link: Link): string {
  const { method, password } = checkKey(link.method, link.password);
  const user = method.startsWith('2022-')
    ? `${method}:${encodeEscapes(password)}`
    : Buffer.from(`${method}:${password}`).toString('base64url');
  const query: string[] = [];
  if (link.plugin) {
    const name = link.plugin.replace(/[\\;=:]/g, '\\$&');
    query.push(`plugin=${encodeEscapes(link.pluginOptions ? `${name};${link.pluginOptions}` : name)}`);
  } else if (link.pluginOptions) refuse('plugin options need a plugin');
  if (link.prefix !== undefined) {
    checkPrefix(link.prefix, method);
    query.push(`prefix=${encodeEscapes(link.prefix)}`);
  }
  if (link.shape !== undefined) query.push(`shape=${encodeEscapes(checkShapeName(link.shape))}`);
  for (const key of CARRIER_KEYS) {
    const value = link[key];
    if (value !== undefined) query.push(`${key}=${encodeEscapes(checkCarrierKey(key, value))}`);
  }
  const server = formatAddress(parseServer(formatAddress(link)));
  const fragment = link.name ? `#${encodeEscapes(link.name)}` : '';
  return `ss://${user}@${server}${query.length > 0 ? `/?${query.join('&')}` : ''}${fragment}`;
}

export interface PluginCarrier {
  type: 'plugin';
  program: string;
  options?: string;
}

/** The options by which v2ray-plugin, xray-plugin and kcptun read or write a file. */
const FILE_OPTION = /(?:^|;)\s*-*(?:(?:cert|ca|c|config|log|snmplog)=|key=[^;]*[/\\.])/i;

export function refuseFileOptions(options: string | undefined): void {
  // A plugin drops a backslash before it reads an option's name.
  if (options && [options, options.replaceAll('\\', '')].some((text) => FILE_OPTION.test(text))) {
    refuse("the plugin's options name a local file, which only a config of your own may do");
  }
}

/** For a plugin that somebody else names, in a link or a fetched document. Throws a UsageError unless it is allowed. */
export function allowedPlugin(program: string, options: string | undefined, { plugins }: Allows): PluginCarrier {
  if (!PLUGIN_NAME.test(program)) {
    refuse('this server needs a plugin that is given as a path or a command, and only a bare name can be allowed');
  }
  if (!plugins.includes(program)) {
    refuse(
      `this server needs the plugin "${program}". If you trust both, allow it with --allow-plugin ${program}, WINNOW_ALLOW_PLUGINS or allowPlugins`,
    );
  }
  refuseFileOptions(options);
  return { type: 'plugin', program, ...(options && { options }) };
}

/** For a shape that somebody else names, in a link or a fetched document. */
export function askedSessions(shape: string | undefined): { shape?: string; mux?: true } {
  if (shape === undefined) return {};
  return shape === 'mux' ? { mux: true } : { shape: checkShapeName(shape) };
}

/** Throws a UsageError if the link asks for a plugin or a stream cipher that is not allowed. */
export function outboundFromLink(
  link: Link,
  allows = NOTHING_ALLOWED,
): ShadowsocksOutboundOptions & { carriers?: PluginCarrier[]; shape?: string; mux?: true } {
  const { method, password, plugin, pluginOptions, prefix, shape } = link;
  const isStream = parseStreamSecret({ method, password, allowStreamCipher: allows.streamCiphers }) !== undefined;
  return {
    type: 'shadowsocks',
    server: formatAddress(link),
    method,
    password,
    ...(isStream && { allowStreamCipher: true }),
    ...(prefix !== undefined && { prefix }),
    ...(plugin !== undefined && { carriers: [allowedPlugin(plugin, pluginOptions, allows)] }),
    ...askedSessions(shape),
  };
}
