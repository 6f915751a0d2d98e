// A carrier wraps a protocol's bytes in something else. Any protocol rides any carrier.
import type { Dialer, OutboundContext } from './dialer.ts';
import type { Inbound, InboundContext } from './inbound.ts';

export interface Carrier<ClientOptions, ServerOptions> {
  /** A dialer whose streams go inside the carrier, over `context.via`. */
  wrapDialer(options: ClientOptions, context: OutboundContext): Dialer;
  /** An inbound that unwraps what arrives, and hands it to `inner`. */
  wrapInbound(options: ServerOptions, inner: Inbound, context: InboundContext): Inbound;
}
