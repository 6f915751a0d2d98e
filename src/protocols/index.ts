// The list of protocols. Each is loaded when a config first names it.
import type { z } from 'zod';
import type { Dialer, OutboundContext } from '../net/dialer.ts';
import type { Inbound } from '../net/inbound.ts';
import type { INBOUND_SCHEMAS, OUTBOUND_SCHEMAS } from './schemas.ts';
import type { ServerContext } from './shadowsocks/inbound.ts';

export type InboundOptions = z.infer<(typeof INBOUND_SCHEMAS)[number]>;
export type ProtocolOutboundOptions = z.infer<(typeof OUTBOUND_SCHEMAS)[number]>;

interface InboundModule<Options> {
  createInbound(options: Options, context: ServerContext): Inbound;
}

interface OutboundModule<Options> {
  createOutbound(options: Options, context: OutboundContext): Dialer;
}

const INBOUNDS: { [Options in InboundOptions as Options['type']]: () => Promise<InboundModule<Options>> } = {
  proxy: () => import('./proxy/inbound.ts'),
  shadowsocks: () => import('./shadowsocks/inbound.ts'),
  tunnel: () => import('./tunnel/inbound.ts'),
};

const OUTBOUNDS: { [Options in ProtocolOutboundOptions as Options['type']]: () => Promise<OutboundModule<Options>> } = {
  shadowsocks: () => import('./shadowsocks/outbound.ts'),
};

export async function createInbound(options: InboundOptions, context: ServerContext): Promise<Inbound> {
  const protocol: InboundModule<InboundOptions> = await INBOUNDS[options.type]();
  return protocol.createInbound(options, context);
}

export async function createOutbound(options: ProtocolOutboundOptions, context: OutboundContext): Promise<Dialer> {
  const protocol: OutboundModule<ProtocolOutboundOptions> = await OUTBOUNDS[options.type]();
  return protocol.createOutbound(options, context);
}

/** Whether strangers' devices connect to it, so that it has to guard the network behind it. */
export function isServerSide(options: InboundOptions): boolean {
  return options.type === 'shadowsocks';
}
