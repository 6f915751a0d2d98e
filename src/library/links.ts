// winnow-proxy/links: what `winnow link decode` prints and `winnow link encode` reads.
import { readLinkParts, writeLinkParts } from '../config/link-parts.ts';
import { checkText } from './arguments.ts';
import { failingAs } from './errors.ts';

export interface ShadowsocksLink {
  readonly protocol: 'shadowsocks';
  /** A name, or an IP address without brackets. */
  readonly host: string;
  readonly port: number;
  readonly method: string;
  readonly password: string;
  readonly name?: string;
  readonly plugin?: string;
  /** As a SIP003 plugin receives them: `tls;host=example.com`. */
  readonly pluginOptions?: string;
  /** The first bytes of each connection. Empty asks for a fully random salt. */
  readonly prefixHex?: string;
  /** `mux`, `pad`, `adaptive` or `constant:RATE`. */
  readonly shape?: string;
  /** `tls`, `h2` or `quic`. */
  readonly carrier?: string;
  readonly path?: string;
  readonly packetPath?: string;
  readonly sni?: string;
  readonly pin?: string;
}

/** The parts have the names that Brook gives them. */
export interface BrookLink {
  readonly protocol: 'brook';
  /** host:port, or a URL that starts with ws://, wss://, quic:// or socks5://. */
  readonly server: string;
  readonly password?: string;
  readonly username?: string;
  readonly name?: string;
  readonly address?: string;
  readonly ca?: string;
  readonly tlsfingerprint?: string;
  readonly fragment?: string;
  readonly clientHKDFInfo?: string;
  readonly serverHKDFInfo?: string;
  readonly token?: string;
  readonly udpovertcp?: boolean;
  readonly udpoverstream?: boolean;
  readonly insecure?: boolean;
  readonly withoutBrookProtocol?: boolean;
}

export type Link = ShadowsocksLink | BrookLink;

/** Reads an ss:// or brook:// link, as it was pasted. Throws ELINK. */
export function decodeLink(link: string): Link {
  return failingAs('ELINK', () => readLinkParts(checkText(link, 'the link')));
}

/** Throws ELINK for what `decodeLink` would refuse, and for a part that it does not know. */
export function encodeLink(parts: Link): string {
  return failingAs('ELINK', () => writeLinkParts({ ...parts }));
}
