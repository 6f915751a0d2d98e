// The list of protocols. Each is loaded when a config first names it.
import type { z } from 'zod';
import type { Dialer, OutboundContext } from '../net/dialer.ts';
import type { Inbound } from '../net/inbound.ts';
import { ownModuleOf } from '../net/own-module.ts';
import type { INBOUND_SCHEMAS, OUTBOUND_SCHEMAS } from './schemas.ts';
import type { ServerContext } from './shadowsocks/inbound.ts';

export type ProtocolInboundOptions = z.infer<(typeof INBOUND_SCHEMAS)[number]>;
export type ProtocolOutboundOptions = z.infer<(typeof OUTBOUND_SCHEMAS)[number]>;

interface InboundModule<Options> {
  createInbound(options: Options, context: ServerContext): Inbound | Promise<Inbound>;
}

interface OutboundModule<Options> {
  createOutbound(options: Options, context: OutboundContext): Dialer | Promise<Dialer>;
}

const INBOUNDS: { [Options in ProtocolInboundOptions as Options['type']]: () => Promise<InboundModule<Options>> } = {
  blinksocks: () => import('./blinksocks/inbound.ts'),
  brook: () => import('./brook/inbound.ts'),
  files: () => import('./files/inbound.ts'),
  proxy: () => import('./proxy/inbound.ts'),
  shadowsocks: () => import('./shadowsocks/inbound.ts'),
  ssh: () => import('./ssh/inbound.ts'),
  tunnel: () => import('./tunnel/inbound.ts'),
};

const OUTBOUNDS: { [Options in ProtocolOutboundOptions as Options['type']]: () => Promise<OutboundModule<Options>> } = {
  blinksocks: () => import('./blinksocks/outbound.ts'),
  brook: () => import('./brook/outbound.ts'),
  http: () => import('./http/outbound.ts'),
  shadowsocks: () => import('./shadowsocks/outbound.ts'),
  ssh: () => import('./ssh/outbound.ts'),
  socks5: () => import('./socks/outbound.ts'),
};

export async function createInbound(options: ProtocolInboundOptions, context: ServerContext): Promise<Inbound> {
  const protocol: InboundModule<ProtocolInboundOptions> = ownModuleOf(options) ?? (await INBOUNDS[options.type]());
  return protocol.createInbound(options, context);
}

export async function createOutbound(options: ProtocolOutboundOptions, context: OutboundContext): Promise<Dialer> {
  const protocol: OutboundModule<ProtocolOutboundOptions> = ownModuleOf(options) ?? (await OUTBOUNDS[options.type]());
  return protocol.createOutbound(options, context);
}
