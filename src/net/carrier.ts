// A carrier wraps a protocol's bytes in something else. Any protocol rides any carrier.
import type { Address } from './address.ts';
import type { Outbound, OutboundContext } from './dialer.ts';
import type { Inbound, InboundContext } from './inbound.ts';

export interface CarrierContext extends OutboundContext {
  /** The one address that the protocol will dial. */
  readonly server: Address;
  /** The type of the outbound that rides it. */
  readonly protocol?: string;
}

export interface Carrier<ClientOptions, ServerOptions> {
  /** A dialer whose streams go inside the carrier, over `context.via`. */
  wrapDialer(options: ClientOptions, context: CarrierContext): Outbound;
  /** An inbound that unwraps what arrives, and hands it to `inner`. */
  wrapInbound(options: ServerOptions, inner: Inbound, context: InboundContext): Inbound | Promise<Inbound>;
}
