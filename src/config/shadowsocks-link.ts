// From an ss:// link to an outbound with its carriers.
import type { Allows } from '../base/allows.ts';
import { carriersOfObfsPlugin, isObfsPlugin } from '../carriers/obfs/plugin-options.ts';
import type { ClientCarrierOptions } from '../carriers/schemas.ts';
import { carriersOfV2rayPlugin, V2RAY_PLUGIN } from '../carriers/websocket/v2ray-plugin.ts';
import { refuse } from '../protocols/link-text.ts';
import { allowedPlugin, type Link, outboundFromLink, refuseFileOptions } from '../protocols/shadowsocks/link.ts';
import type { TypedOutboundOptions } from './schema.ts';

/** For a plugin that somebody else names. It runs if the user allows it, and otherwise our own carriers stand in. */
export function carriersOfPlugin(program: string, options: string | undefined, allows: Allows): ClientCarrierOptions[] {
  if (!allows.plugins.includes(program)) {
    const own = V2RAY_PLUGIN.test(program)
      ? carriersOfV2rayPlugin(options)
      : isObfsPlugin(program) && carriersOfObfsPlugin(options);
    if (own) {
      refuseFileOptions(options);
      if (own.some((carrier) => 'ca' in carrier)) refuse("the plugin's options name a local file");
      return own;
    }
  }
  return [allowedPlugin(program, options, allows)];
}

function carriersOf({ plugin, pluginOptions, carrier, path }: Link, allows: Allows): ClientCarrierOptions[] {
  if (plugin !== undefined && carrier !== undefined) refuse('the link names both a plugin and a carrier');
  if (plugin !== undefined) return carriersOfPlugin(plugin, pluginOptions, allows);
  if (carrier === 'h2') return [{ type: 'tls' }, { type: 'http2', ...(path && { path }) }];
  return carrier === undefined ? [] : [{ type: carrier === 'quic' ? 'quic' : 'tls' }];
}

/** Throws a UsageError if the link asks for what is not allowed, or has a pin that nothing would check. */
export function serverOfLink(link: Link, allows: Allows): Extract<TypedOutboundOptions, { type: 'shadowsocks' }> {
  const { pin, sni, packetPath } = link;
  const isSecure = ({ type }: ClientCarrierOptions): boolean => type === 'tls' || type === 'quic';
  // A program would know nothing of a pin.
  const carriers = carriersOf(link, pin ? { ...allows, plugins: [] } : allows).map((carrier) => ({
    ...carrier,
    ...(isSecure(carrier) && { ...(pin && { pin }), ...(sni && { serverName: sni }) }),
    ...(carrier.type === 'websocket' && packetPath && { packetPath }),
  }));
  if (pin && !carriers.some(isSecure)) refuse('the link has a pin, but no TLS to check it in');
  return { ...outboundFromLink({ ...link, plugin: undefined }, allows), ...(carriers.length > 0 && { carriers }) };
}
