// From a brook:// link to an outbound with its carriers.
import type { ClientCarrierOptions } from '../carriers/schemas.ts';
import { formatAddress } from '../net/address.ts';
import { type BrookLink, type BrookServer, parseBrookServer, parseFragment } from '../protocols/brook/link.ts';
import { parseServer, refuse } from '../protocols/link-text.ts';
import { credentialsOf } from '../protocols/proxy/users.ts';
import type { TypedOutboundOptions } from './schema.ts';

export const NO_TOKENS =
  "Brook has not published where a user's token goes on the wire, so winnow can neither send nor check one";

/** Only the keys that are set. */
function given<T extends object>(options: T): T {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value)) as T;
}

function fingerprintOf({ tlsfingerprint }: BrookLink): 'chrome-like' | undefined {
  if (!tlsfingerprint || tlsfingerprint === 'chrome-like') return tlsfingerprint ? 'chrome-like' : undefined;
  return refuse(
    "tlsfingerprint: winnow cannot send a browser's exact ClientHello: write tlsfingerprint=chrome-like for the nearest, which can still be told apart",
  );
}

function carriersOf(link: BrookLink, { kind, address, path }: BrookServer): ClientCarrierOptions[] {
  const trust = given({ serverName: address.host, insecure: link.insecure, caText: link.ca });
  if (kind === 'quicserver') return [{ type: 'quic', alpn: ['h3'], ...trust }];
  const websocket = { type: 'websocket', path, host: formatAddress(address), raw: true } as const;
  if (kind === 'wsserver') return [websocket];
  return [
    ...(link.fragment ? [{ type: 'split', by: 'tcp', ...parseFragment(link.fragment) } as const] : []),
    { type: 'tls', alpn: ['http/1.1'], ...trust, ...given({ fingerprint: fingerprintOf(link) }) },
    websocket,
  ];
}

/** As in Brook, a key has no effect on a kind that it is not meant for. */
export function outboundFromBrookLink(link: BrookLink): Extract<TypedOutboundOptions, { type: 'brook' | 'socks5' }> {
  if (link.token) refuse(`token: ${NO_TOKENS}`);
  const named = parseBrookServer(link.server);
  const { username, password = '', clientHKDFInfo, serverHKDFInfo, withoutBrookProtocol } = link;
  const server = formatAddress(named.address);
  if (named.kind === 'socks5') {
    const user = given({ username, password });
    credentialsOf(user);
    return { type: 'socks5', server, ...user };
  }
  const shared = { type: 'brook', server, password, ...given({ clientHKDFInfo, serverHKDFInfo }) } as const;
  if (named.kind === 'server') return { ...shared, ...given({ udpOverStream: link.udpovertcp }) };
  return {
    ...shared,
    ...given({ withoutBrookProtocol, udpOverStream: named.kind !== 'quicserver' || link.udpoverstream }),
    server: link.address ? formatAddress(parseServer(link.address)) : server,
    carriers: carriersOf(link, named),
  };
}
