// The list of carriers. Each is loaded when a config first names it.
import { at, ConfigError } from '../base/errors.ts';
import type { Carrier, CarrierContext } from '../net/carrier.ts';
import type { Dialer, Outbound } from '../net/dialer.ts';
import type { Inbound, InboundContext } from '../net/inbound.ts';
import { ownModuleOf } from '../net/own-module.ts';
import type { ClientCarrierOptions, ServerCarrierOptions } from './schemas.ts';
import { withAlpn } from './tls/alpn.ts';

type AnyCarrier = Carrier<ClientCarrierOptions, ServerCarrierOptions>;

const CARRIERS: Record<ClientCarrierOptions['type'] | ServerCarrierOptions['type'], () => Promise<AnyCarrier>> = {
  http2: () => import('./http2/carrier.ts'),
  obfs: () => import('./obfs/carrier.ts'),
  ossh: () => import('./ossh/carrier.ts'),
  plugin: () => import('./plugin/carrier.ts'),
  quic: () => import('./quic/carrier.ts'),
  split: () => import('./split/carrier.ts'),
  tls: () => import('./tls/carrier.ts'),
  websocket: () => import('./websocket/carrier.ts'),
};

async function loadCarrier(options: ClientCarrierOptions | ServerCarrierOptions): Promise<AnyCarrier> {
  return ownModuleOf<AnyCarrier>(options) ?? CARRIERS[options.type]();
}

function refuseInnerPlugin(carriers: readonly { readonly type: string }[]): void {
  const index = carriers.findLastIndex(({ type }) => type === 'plugin');
  if (index > 0) throw new ConfigError([index], 'a plugin uses the network itself, so it has to be the first carrier');
}

/** Without a hello to cut, it would do nothing and not say so. */
function refuseIdleSplit(carriers: readonly { readonly type: string }[]): void {
  const index = carriers.findIndex(({ type }, place) => type === 'split' && carriers[place + 1]?.type !== 'tls');
  if (index >= 0) throw new ConfigError([index], 'split cuts the hello of TLS, so it goes just before a tls carrier');
}

const loadBuiltIn = (): Promise<typeof import('./plugin/built-in.ts')> => import('./plugin/built-in.ts');

/** Whether the first of `carriers` starts a program, which then has the network to itself. */
export async function runsPlugin(
  [first]: readonly (ClientCarrierOptions | ServerCarrierOptions)[],
  side: 'client' | 'server',
): Promise<boolean> {
  if (first?.type !== 'plugin') return false;
  const { builtInClient, builtInServer } = await loadBuiltIn();
  return !at(['carriers', 0], () => (side === 'client' ? builtInClient : builtInServer)(first));
}

/** The innermost carrier's dialer, and all of them for the caller to start and close. */
export async function carryDialer(
  carriers: readonly ClientCarrierOptions[],
  context: CarrierContext,
): Promise<{ via: Dialer; layers: Outbound[] }> {
  refuseInnerPlugin(carriers);
  refuseIdleSplit(carriers);
  const [first, ...rest] = carriers;
  const builtIn = first?.type === 'plugin' && (await loadBuiltIn()).builtInClient(first);
  if (builtIn) {
    const own = await carryDialer(builtIn, context);
    const openPackets = first.directUdp ? context.via.openPackets?.bind(context.via) : undefined;
    const inner = await carryDialer(rest, { ...context, via: { connect: own.via.connect.bind(own.via), openPackets } });
    return { via: inner.via, layers: [...own.layers, ...inner.layers] };
  }
  let { via } = context;
  const layers: Outbound[] = [];
  for (const [index, options] of withAlpn(carriers, 'client').entries()) {
    const carrier = await loadCarrier(options);
    via = at([index], () => carrier.wrapDialer(options, { ...context, via }));
    layers.push(via);
  }
  return { via, layers };
}

export async function carryInbound(
  carriers: readonly ServerCarrierOptions[],
  protocol: Inbound,
  context: InboundContext,
): Promise<Inbound> {
  refuseInnerPlugin(carriers);
  const [first, ...rest] = carriers;
  const builtIn = first?.type === 'plugin' && (await loadBuiltIn()).builtInServer(first);
  if (builtIn) {
    // As with the program, UDP is served beside it.
    const inner = await carryInbound(rest, protocol, context);
    const { acceptPacket, ...streams } = inner;
    return { ...(await carryInbound(builtIn, streams, context)), ...(acceptPacket && { acceptPacket }) };
  }
  let inbound = protocol;
  for (const options of withAlpn(carriers, 'server').toReversed()) {
    inbound = await (await loadCarrier(options)).wrapInbound(options, inbound, context);
  }
  return inbound;
}
