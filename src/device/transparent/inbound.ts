// `redirect` and `tproxy`: the firewall brings the traffic, and the kernel tells where it was going.
import { ConfigError } from '../../base/errors.ts';
import { throttled } from '../../base/throttle.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import type { Arrival, Inbound, InboundContext } from '../../net/inbound.ts';
import { isOfThisMachine } from '../../net/own-addresses.ts';
import { calls, endpoint, familyOf, readEndpoint } from '../../net/sockets/calls.ts';
import type { Stream } from '../../net/stream.ts';
import { sniffingForward } from '../../routing/sniff/forward.ts';
import { requireDevice } from '../support.ts';
import { isUnicast, replyAs } from './replies.ts';
import type { TransparentInboundOptions } from './schema.ts';

/** Nothing for a connection that the firewall has not redirected. */
function destinationBeforeNat(stream: Stream, { source, local }: Arrival): Address | undefined {
  if (calls.originalDestination(stream.descriptor ?? -1, familyOf(source.host), endpoint) < 0) return undefined;
  const target = readEndpoint(endpoint);
  return target.port === local.port && target.host === local.host ? undefined : target;
}

/** Whether traffic that is passed on to `target` would arrive at our own port again. */
function comesBack(source: Address, { host, port }: Address, ownPort: number | undefined): boolean {
  return port === ownPort && (host === source.host || !isUnicast(host) || isOfThisMachine(host));
}

export function createInbound(
  options: TransparentInboundOptions & { readonly carriers?: readonly unknown[] },
  { router, log }: InboundContext,
): Inbound {
  const { type } = options;
  if (options.carriers?.length) {
    throw new ConfigError(['carriers'], `a ${type} inbound takes programs' own traffic, which comes in no carrier`);
  }
  const network = type === 'tproxy' ? options.network : 'tcp';
  const forward = sniffingForward(options.sniff, { router, log });
  const warn = throttled(log.warn);
  const warnOfStray = (): void =>
    warn('traffic that came straight to the port is refused: the firewall has to bring it');

  const inbound: Inbound = {
    speaksFirst: true,
    isTransparent: type === 'tproxy',
    beforeListening() {
      requireDevice(`a ${type} inbound`, type === 'tproxy' ? ['core', 'CAP_NET_ADMIN'] : ['core']);
    },
  };

  if (network !== 'udp') {
    inbound.acceptStream = async (stream, arrival) => {
      const { source } = arrival;
      const target = type === 'tproxy' ? arrival.local : destinationBeforeNat(stream, arrival);
      if (!target || comesBack(source, target, arrival.listeningPort)) {
        warnOfStray();
        return stream.abort();
      }
      arrival.admit();
      return forward(stream, { source, target });
    };
  }
  if (network !== 'tcp') {
    inbound.acceptPacket = (bytes, from, socket) => {
      const target = { host: from.localHost as string, port: from.localPort ?? 0 };
      if (target.port === 0) return;
      if (comesBack(from, target, socket.address?.port)) return warnOfStray();
      const id = formatAddress(from);
      const mapping =
        router.findMapping(id) ??
        router.openMapping(id, { source: from }, { reply: (reply, sender) => replyAs(sender, from, reply, warn) });
      mapping?.send(bytes, target);
    };
  }
  return inbound;
}
