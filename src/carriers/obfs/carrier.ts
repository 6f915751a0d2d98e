// simple-obfs's two disguises. As with the plugin, datagrams may pass beside them, undisguised.
import { UsageError } from '../../base/errors.ts';
import type { CarrierContext } from '../../net/carrier.ts';
import type { Dialer } from '../../net/dialer.ts';
import type { Arrival, Inbound } from '../../net/inbound.ts';
import { amendArrival, gatherOpening, turnAway } from '../../net/opening.ts';
import type { Stream } from '../../net/stream.ts';
import { MAX_FLIGHT_BYTES } from './disguise.ts';
import { httpClient, httpServer } from './http.ts';
import type { ObfsClientOptions, ObfsServerOptions } from './schema.ts';
import { ObfsStream } from './stream.ts';
import { tlsClient, tlsServer } from './tls.ts';

/** How long the first flight waits for bytes to carry. After that, the server may be the one to speak first. */
const GREETING_MS = 100;

export function wrapDialer(options: ObfsClientOptions, { via, server }: CarrierContext): Dialer {
  const { mode, host = 'cloudfront.net' } = options;
  const disguise = mode === 'tls' ? tlsClient(host) : httpClient(options, host, server.port);
  return {
    async connect(target, dialOptions) {
      const stream = new ObfsStream(await via.connect(target, dialOptions), disguise);
      setTimeout(() => stream.greet(), GREETING_MS).unref();
      return stream;
    },
    openPackets: options.directUdp ? via.openPackets?.bind(via) : undefined,
  };
}

/** The disguise holds no secret, so a client that fails inside it goes to the fallback too, with the bytes it sent. */
function withRawFallback(arrival: Arrival, wire: Stream, stream: ObfsStream, read: Buffer): Arrival {
  function fallBack(): void {
    const { kept } = stream;
    stream.kept = undefined;
    wire.pause();
    if (kept) turnAway(wire, arrival, kept);
    else stream.abort();
  }
  stream.kept = read;
  stream.onStranger = fallBack;
  return amendArrival(arrival, {
    fallBack,
    admit() {
      stream.kept = undefined;
      arrival.admit();
    },
  });
}

export function wrapInbound(options: ObfsServerOptions, inner: Inbound): Inbound {
  const accept = inner.acceptStream?.bind(inner);
  if (!accept) throw new UsageError('obfs carries no UDP, and this inbound has nothing else');
  return {
    close: inner.close?.bind(inner),
    acceptPacket: inner.acceptPacket?.bind(inner),
    async acceptStream(wire, arrival) {
      const disguise = options.mode === 'tls' ? tlsServer() : httpServer(options);
      const { value: payload, read } = await gatherOpening(wire, arrival, MAX_FLIGHT_BYTES, disguise.unwrap);
      if (wire.closed) return;
      if (!payload) return turnAway(wire, arrival, read);
      const stream = new ObfsStream(wire, disguise, payload);
      return accept(stream, arrival.fallBack ? withRawFallback(arrival, wire, stream, read) : arrival);
    },
  };
}
