// scheme://[user[:password]@]host[:port][/][#name], for SOCKS5, HTTP and HTTPS proxies.
import { isUtf8 } from 'node:buffer';
import { formatAddress } from '../../net/address.ts';
import { decodeEscapes, ESCAPE_ADVICE, parseServer, refuse, splitFirst } from '../link-text.ts';
import { credentialsOf } from './users.ts';

const SOCKS5 = { type: 'socks5', port: 1080 } as const;
const PROXY_SCHEMES = new Map<string, { type: 'socks5' | 'http'; port: number }>([
  ['socks5', SOCKS5],
  ['socks5h', SOCKS5],
  ['socks', SOCKS5],
  ['http', { type: 'http', port: 80 }],
  ['https', { type: 'http', port: 443 }],
]);

export interface ProxyLink {
  readonly type: 'socks5' | 'http';
  readonly server: string;
  readonly username?: string;
  readonly password?: string;
}

function parseUser(text: string, scheme: string): Pick<ProxyLink, 'username' | 'password'> {
  const decode = (part: string): string =>
    decodeEscapes(part, () => refuse(`the link has a bad escape: ${ESCAPE_ADVICE}`));
  let [username, password] = splitFirst(text, ':').map(decode) as [string, string];
  // Phone apps share socks://BASE64(user:password)@host:port.
  if (scheme === 'socks' && !text.includes(':') && /^[\w+/-]+={0,2}$/.test(username)) {
    const bytes = Buffer.from(username, 'base64');
    if (isUtf8(bytes) && bytes.includes(':')) [username, password] = splitFirst(bytes.toString(), ':');
  }
  const user = { ...(username && { username }), ...(password && { password }) };
  credentialsOf(user);
  return user;
}

/** `link` has been through `tidyLink`. Returns nothing for another scheme. */
export function parseProxyLink(link: string): ProxyLink | undefined {
  const [, scheme = '', authority = '', rest = ''] = /^(\w+):\/\/([^?#]*)(.*)$/s.exec(link) ?? [];
  const kind = PROXY_SCHEMES.get(scheme);
  if (!kind) return undefined;
  // A raw "#" or "?" in the password leaves the real server in `rest`.
  if (rest.includes('@')) refuse(`the link is ambiguous: ${ESCAPE_ADVICE}`);
  const at = authority.lastIndexOf('@');
  const user = authority.slice(0, Math.max(at, 0));
  const [host, path] = splitFirst(authority.slice(at + 1).trimEnd(), '/');
  // Either may ask for something, such as TLS, that must not be left out in silence.
  if (path !== '' || rest.startsWith('?')) refuse("a proxy's link has no path or query: it ends after the port");
  // In host:port/a@b, URL parsers differ on which host is meant.
  if (user.includes('/') && (scheme !== 'socks' || user.includes(':')))
    refuse('the link is ambiguous: in a password, write "/" as %2F');
  const server = parseServer(/^(\[.*\]|[^:]*)$/.test(host) ? `${host}:${kind.port}` : host);
  return { type: kind.type, server: formatAddress(server), ...parseUser(user, scheme) };
}
