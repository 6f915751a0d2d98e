// ssh://user:password@host[:port][/]?hostKey=SHA256:…[&keyword=…[&prefix=…[&prefixName=…]]][#name]
import { formatAddress } from '../../net/address.ts';
import { decodeEscapes, ESCAPE_ADVICE, parseServer, refuse, splitFirst } from '../link-text.ts';
import { parseHostKey } from './fingerprint.ts';

const PARAMETERS = ['hostKey', 'keyword', 'prefix', 'prefixName'];

interface Obfuscation {
  readonly keyword: string;
  readonly prefix?: string;
  readonly prefixName?: string;
}

interface Login {
  readonly server: string;
  readonly username: string;
  readonly password: string;
  readonly hostKey: string;
}

export interface SshLink extends Login {
  readonly type: 'ssh';
  readonly carriers?: [{ readonly type: 'ossh' } & Obfuscation];
}

const decode = (text: string): string =>
  decodeEscapes(text, () => refuse(`the link has a bad escape: ${ESCAPE_ADVICE}`));

/** Not URLSearchParams, which would turn the "+" of a pasted fingerprint into a space. */
function parseQuery(query: string): Partial<Record<string, string>> {
  const values: Record<string, string> = {};
  for (const pair of query.split('&').filter(Boolean)) {
    const [name, value] = splitFirst(pair, '=');
    // A misspelt keyword must not leave the handshake bare.
    if (!PARAMETERS.includes(name) || name in values || value === '') {
      refuse(`an ssh:// link takes only ${PARAMETERS.join(', ')}, each once and with a value`);
    }
    values[name] = decode(value);
  }
  return values;
}

/** `link` has been through `tidyLink`. */
export function parseSshLink(link: string): SshLink {
  const [, authority = '', query = ''] = /^ssh:\/\/([^?#]*)\??([^#]*)/.exec(link) ?? [];
  const at = authority.lastIndexOf('@');
  const [username, password] = splitFirst(authority.slice(0, Math.max(at, 0)), ':').map(decode);
  if (!username || !password) refuse(`an ssh:// link starts with user:password@: ${ESCAPE_ADVICE}`);
  const host = authority.slice(at + 1).replace(/\/$/, '');
  const server = formatAddress(parseServer(/^(\[.*\]|[^:]*)$/.test(host) ? `${host}:22` : host));
  const { hostKey, keyword, ...prefixing } = parseQuery(query.trimEnd());
  if (!hostKey) refuse('an ssh:// link needs ?hostKey=SHA256:…, or anyone on the way could pose as the server');
  parseHostKey(hostKey);
  if (!keyword && Object.keys(prefixing).length > 0) refuse('a prefix needs a keyword');
  const login = { type: 'ssh', server, username, password, hostKey } as const;
  return keyword ? { ...login, carriers: [{ type: 'ossh', keyword, ...prefixing }] } : login;
}

export function formatSshLink(link: Login & Partial<Obfuscation> & { readonly name?: string }): string {
  const { server, username, password, name } = link;
  const query = Object.entries(link)
    .filter(([key, value]) => PARAMETERS.includes(key) && value)
    .map(([key, value]) => `${key}=${encodeURIComponent(value)}`);
  const login = `${encodeURIComponent(username)}:${encodeURIComponent(password)}`;
  return `ssh://${login}@${server}/?${query.join('&')}${name ? `#${encodeURIComponent(name)}` : ''}`;
}
