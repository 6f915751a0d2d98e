import { saltMemory } from '../../crypto/salt-filter.ts';
import { parseAddress } from '../../net/address.ts';
import type { Dialer, DialOptions, OutboundContext } from '../../net/dialer.ts';
import type { Stream } from '../../net/stream.ts';
import { type ClientCodec, ClientPackets, comesFrom } from '../proxy/packets.ts';
import { dialServer } from '../proxy/server.ts';
import type { Request } from './request.ts';
import type { BrookOutboundOptions } from './schema.ts';
import { sealedWire } from './sealed.ts';
import { StreamedPackets } from './streamed-packets.ts';
import { type Carried, unsealedWire } from './unsealed.ts';

export function createOutbound(options: BrookOutboundOptions & Carried, context: OutboundContext): Dialer {
  const { via, log, counters } = context;
  const server = parseAddress(options.server);
  const secret = { password: options.password };
  const wire = options.withoutBrookProtocol ? unsealedWire(options, log) : sealedWire(options, saltMemory());
  const isFreshReply = saltMemory();

  const open = async (request: Request, dial: DialOptions): Promise<Stream> =>
    wire.connect(secret, await dialServer(via, server, dial), request);

  const codec: ClientCodec = {
    seal: (to, data, out) => wire.packRequest(secret, to, data, out),
    open(packed, out, from) {
      const reply = wire.unpackReply(secret, packed, out);
      return reply && (reply.nonce ? isFreshReply(reply.nonce) : comesFrom(server, from)) ? reply : undefined;
    },
  };

  return {
    connect: (target, dial) => open({ target, hasDatagrams: false }, dial),
    openPackets: ({ asker }) =>
      via.openPackets && !options.udpOverStream
        ? new ClientPackets(via.openPackets({ asker }), server, codec, () => counters.add('brook.refusedReply'))
        : new StreamedPackets((target, cancellation) => open({ target, hasDatagrams: true }, { cancellation, asker })),
  };
}
