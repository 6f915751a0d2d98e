// A link is a whole outbound.
import { UsageError } from '../base/errors.ts';
import { tidyLink } from '../protocols/link-text.ts';
import { parseProxyLink } from '../protocols/proxy/link.ts';
import { outboundFromLink, parseLink } from '../protocols/shadowsocks/link.ts';
import type { OutboundOptions, TypedOutboundOptions } from './schema.ts';

/** Throws a UsageError, which holds no secret, for a bad link. */
export function expandOutbound(options: OutboundOptions, allowedPlugins: readonly string[] = []): TypedOutboundOptions {
  if (typeof options === 'string') return expandOutbound({ link: options }, allowedPlugins);
  if (!('link' in options)) return options;
  const { link: pasted, allowStreamCipher: streamCiphers = false, ...rest } = options;
  const link = tidyLink(pasted);
  if (link.startsWith('ss://')) {
    const server = outboundFromLink(parseLink(link), { streamCiphers, plugins: allowedPlugins });
    // Carriers beside a link go inside its plugin, and cannot take it away.
    const carriers = [...(server.carriers ?? []), ...(rest.carriers ?? [])];
    return { ...server, ...rest, ...(carriers.length > 0 && { carriers }) };
  }
  const proxy = parseProxyLink(link);
  if (!proxy) throw new UsageError('this is not a link that starts with ss://, socks5://, http:// or https://');
  // Carriers beside an https link may say how TLS is verified, but cannot take it away.
  const { carriers = [] } = rest;
  const lacksTls = link.startsWith('https://') && !carriers.some(({ type }) => type === 'tls');
  return { ...proxy, ...rest, ...(lacksTls && { carriers: [...carriers, { type: 'tls' }] }) };
}
