import { formatAddress, parseAddress } from '../../net/address.ts';
import type { Inbound, InboundContext } from '../../net/inbound.ts';
import { forward } from '../../net/relay.ts';
import type { TunnelInboundOptions } from './schema.ts';

/** Listen here, arrive there. */
export function createInbound(options: TunnelInboundOptions, { router }: InboundContext): Inbound {
  const target = parseAddress(options.target);
  const inbound: Inbound = { speaksFirst: true };

  if (options.network !== 'udp') {
    inbound.acceptStream = (stream, arrival) => {
      arrival.admit();
      return forward(stream, { source: arrival.source, local: arrival.local, target }, router);
    };
  }
  if (options.network !== 'tcp') {
    inbound.acceptPacket = (bytes, from, socket) => {
      const id = formatAddress(from);
      const mapping =
        router.findMapping(id) ??
        router.openMapping(id, { source: from }, { reply: (reply) => socket.send(reply, from) });
      mapping?.send(bytes, target);
    };
  }
  return inbound;
}
