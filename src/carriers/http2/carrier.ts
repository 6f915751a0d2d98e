// HTTP/2 carries streams alone: each is one POST, whose two bodies are its two directions.
import { UsageError } from '../../base/errors.ts';
import type { CarrierContext } from '../../net/carrier.ts';
import type { Outbound } from '../../net/dialer.ts';
import type { Inbound, InboundContext } from '../../net/inbound.ts';
import { http2Dialer } from './client.ts';
import type { Http2ClientOptions, Http2ServerOptions } from './schema.ts';
import { http2Inbound, type Route } from './server.ts';

/** A port that several inbounds share takes the `route`, since one connection may have streams for all of them. */
export interface Http2Inbound extends Inbound {
  readonly route: Route;
}

export function wrapDialer(options: Http2ClientOptions, { via }: CarrierContext): Outbound {
  return http2Dialer(options, via);
}

export function wrapInbound(
  { path = '/' }: Http2ServerOptions,
  inner: Inbound,
  { log, counters }: InboundContext,
): Http2Inbound {
  if (!inner.acceptStream) throw new UsageError('HTTP/2 carries no UDP, and this inbound has nothing else');
  if (inner.acceptPacket) log.info('HTTP/2 carries no UDP, so this inbound serves TCP alone');
  const route = { path, inner };
  const { acceptStream, close } = http2Inbound({ routes: [route], log, counters });
  return {
    route,
    acceptStream,
    close() {
      close();
      inner.close?.();
    },
  };
}
