// What a key's holder is given.
import { type Address, formatAddress } from '../net/address.ts';
import { formatBrookLink, formatBrookServer } from '../protocols/brook/link.ts';
import { formatLink, type Link } from '../protocols/shadowsocks/link.ts';
import { formatSshLink } from '../protocols/ssh/link.ts';
import type { Key, NodeReport, Settings } from './model.ts';
import { type Offer, type ShadowsocksWay, WAYS, type WayName, type WaySecrets } from './ways.ts';

export type WayLinks = Partial<Record<'plain' | WayName, string>>;

/** A key's name is the operator's own note, so no link has it. */
export function plainLinkOf(key: Key, node: NodeReport, settings: Settings): string {
  const { method, password, port, prefix, shape } = key;
  return formatLink({ host: settings.host ?? node.host, port: port ?? node.port, method, password, prefix, shape });
}

function carrierOf(way: ShadowsocksWay, host: string, offer: Offer, secrets: WaySecrets): Partial<Link> {
  const pin = offer.selfSigned?.pin;
  if (way === 'obfs') return { plugin: 'obfs-local', pluginOptions: `obfs=${offer.obfsMode};obfs-host=${host}` };
  if (way === 'http2') return { carrier: 'h2', path: secrets.http2Path, pin };
  if (way !== 'websocket') return { carrier: way, pin };
  const pluginOptions = `tls;host=${host.includes(':') ? `[${host}]` : host};path=${secrets.websocketPath};mux=0`;
  // A certificate names an IPv6 address without its brackets.
  const sni = host.includes(':') ? host : undefined;
  return { plugin: 'v2ray-plugin', pluginOptions, packetPath: secrets.packetPath, sni, pin };
}

/** Brook knows no pin, so its link holds the self-signed certificate itself, and asks for a name that is in it. */
function brookLinkOf(password: string, at: Address, path: string, { selfSigned }: Offer, settings: Settings): string {
  const host = selfSigned?.name ?? at.host;
  return formatBrookLink({
    server: formatBrookServer('wssserver', { host, port: at.port }, path),
    password,
    address: host === at.host ? undefined : formatAddress(at),
    ca: selfSigned && settings.certificate?.cert,
  });
}

/** By way, the plain one first. Nothing if the server offers no other. */
export function wayLinksOf(key: Key, node: NodeReport, settings: Settings): WayLinks | undefined {
  const [{ offer }, { waySecrets: secrets, host = node.host }] = [node, settings];
  if (!offer || !secrets) return undefined;
  const { id, method, password, shape } = key;
  const links: WayLinks = { plain: plainLinkOf(key, node, settings) };
  for (const way of WAYS) {
    const port = offer.ports[way];
    if (port === undefined) continue;
    const at = { host, port };
    if (way !== 'brook' && way !== 'ssh') {
      links[way] = formatLink({ ...at, method, password, shape, ...carrierOf(way, host, offer, secrets) });
    } else if (shape === undefined || shape === 'mux') {
      // These two cannot ask for a shape, and a key that has one must not go without it unawares.
      const ssh = { username: id, password, hostKey: offer.sshFingerprint ?? '', keyword: secrets.sshKeyword };
      links[way] =
        way === 'ssh'
          ? formatSshLink({ server: formatAddress(at), ...ssh })
          : brookLinkOf(password, at, secrets.brookPath, offer, settings);
    }
  }
  return links;
}

/** A key's main link. */
export function linkOf(key: Key, node: NodeReport, settings: Settings): string {
  const way = node.offer?.preferred;
  return (way && wayLinksOf(key, node, settings)?.[way]) ?? plainLinkOf(key, node, settings);
}

/** None while stock apps would refuse the certificate. */
export function dynamicLinksOf(
  { token }: Key,
  node: NodeReport,
): { dynamicUrl?: string; sip008Url?: string; everyWayUrl?: string } {
  if (!node.inviteUrl || !node.isTrusted) return {};
  const url = `${node.inviteUrl}/key/${token}`;
  const dynamicUrl = url.replace(/^https:/, 'ssconf:');
  return { dynamicUrl, sip008Url: `${url}/sip008`, ...(node.offer && { everyWayUrl: `${dynamicUrl}/all` }) };
}
