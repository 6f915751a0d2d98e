// The list of carriers. Each is loaded when a config first names it.
import type { Carrier } from '../net/carrier.ts';
import type { Dialer, OutboundContext } from '../net/dialer.ts';
import type { Inbound, InboundContext } from '../net/inbound.ts';
import type { ClientCarrierOptions, ServerCarrierOptions } from './schemas.ts';

type AnyCarrier = Carrier<ClientCarrierOptions, ServerCarrierOptions>;

const CARRIERS: Record<ClientCarrierOptions['type'] | ServerCarrierOptions['type'], () => Promise<AnyCarrier>> = {
  plugin: () => import('./plugin/carrier.ts'),
  tls: () => import('./tls/carrier.ts'),
};

export async function carryDialer(
  carriers: readonly ClientCarrierOptions[],
  context: OutboundContext,
): Promise<Dialer> {
  let { via } = context;
  for (const options of carriers) via = (await CARRIERS[options.type]()).wrapDialer(options, { ...context, via });
  return via;
}

export async function carryInbound(
  carriers: readonly ServerCarrierOptions[],
  protocol: Inbound,
  context: InboundContext,
): Promise<Inbound> {
  let inbound = protocol;
  for (const options of carriers.toReversed()) {
    inbound = (await CARRIERS[options.type]()).wrapInbound(options, inbound, context);
  }
  return inbound;
}
