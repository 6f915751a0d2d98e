// A link is a whole outbound.
import { UsageError } from '../base/errors.ts';
import { tidyLink } from '../protocols/link-text.ts';
import { parseProxyLink } from '../protocols/proxy/link.ts';
import { outboundFromLink, parseLink } from '../protocols/shadowsocks/link.ts';
import type { OutboundOptions, TypedOutboundOptions } from './schema.ts';

/** Throws a UsageError, which holds no secret, for a bad link. */
export function expandOutbound(options: OutboundOptions): TypedOutboundOptions {
  if (typeof options === 'string') return expandOutbound({ link: options });
  if (!('link' in options)) return options;
  const { link: pasted, ...rest } = options;
  const link = tidyLink(pasted);
  if (link.startsWith('ss://')) return { ...outboundFromLink(parseLink(link)), ...rest };
  const proxy = parseProxyLink(link);
  if (!proxy) throw new UsageError('this is not a link that starts with ss://, socks5://, http:// or https://');
  // Carriers beside an https link may say how TLS is verified, but cannot take it away.
  const { carriers = [] } = rest;
  const lacksTls = link.startsWith('https://') && !carriers.some(({ type }) => type === 'tls');
  return { ...proxy, ...rest, ...(lacksTls && { carriers: [...carriers, { type: 'tls' }] }) };
}
