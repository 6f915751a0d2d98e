// Joins datagram links to the Shadowsocks inbound and outbound. Loaded only by those who use them.
import { at, ConfigError } from '../base/errors.ts';
import type { TypedOutboundOptions } from '../config/schema.ts';
import { parseAddress } from '../net/address.ts';
import type { Outbound, OutboundContext } from '../net/dialer.ts';
import type { Router } from '../net/inbound.ts';
import { sessionCodec } from '../protocols/shadowsocks/client-packets.ts';
import type { LinkAcceptor } from '../protocols/shadowsocks/inbound.ts';
import { findMethod, isAead } from '../protocols/shadowsocks/methods.ts';
import { identitiesOf } from '../protocols/shadowsocks/outbound.ts';
import type { ShadowsocksInboundOptions } from '../protocols/shadowsocks/schema.ts';
import { parseSecret } from '../protocols/shadowsocks/secret.ts';
import { Grants } from '../shaping/grants.ts';
import { Gate } from '../shaping/link/gate.ts';
import { withLink } from '../shaping/link/outbound.ts';
import { loadShape } from './sessions.ts';

const PLACE = ['datagramShape'];

/** Links last as long as their inbound's mappings do, and so outlast a change of its keys. */
const gates = new WeakMap<object, Gate>();

/** `text` is the outbound's `datagramShape`. */
export async function inLink(
  text: string,
  options: TypedOutboundOptions,
  streams: Outbound,
  context: OutboundContext,
): Promise<Outbound> {
  if (options.type !== 'shadowsocks' || !isAead(options.method) || findMethod(options.method).edition !== 2022) {
    throw new ConfigError(PLACE, 'a datagram link needs Shadowsocks with a 2022 method');
  }
  const openPackets = context.via.openPackets?.bind(context.via);
  if (!openPackets) throw new ConfigError(PLACE, 'the way to this server carries no UDP, so it cannot carry a link');
  const secret = parseSecret(options.method, options.password, options.key);
  const key = { secret, identities: identitiesOf(secret) };
  const way = {
    server: parseAddress(options.server),
    openSocket: () => openPackets({}),
    newCodec: () => sessionCodec(key),
  };
  const shape = await at(PLACE, () => loadShape(text, context.readFile));
  return at(PLACE, () => withLink(streams, options.shape !== undefined, { ...way, shape }, context));
}

export function linkAcceptor(options: ShadowsocksInboundOptions, router: Router, mappings: object): LinkAcceptor {
  const grants = new Grants(options);
  const gate = gates.get(mappings) ?? new Gate();
  gates.set(mappings, gate);
  return (packet) => gate.accept(packet, router, grants);
}
