// The public types of `winnow-proxy`. They may name nothing but Node's own.
import type { Agent as HttpAgent } from 'node:http';
import type { Agent as HttpsAgent, AgentOptions as HttpsAgentOptions } from 'node:https';
import type { Duplex } from 'node:stream';

/** `host` is a name, or an IP address without brackets. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

/** `console` is one. Text from a peer or a user is only ever in `fields`. */
export type Logger = Record<
  'error' | 'warn' | 'info' | 'debug',
  (message: string, fields: Record<string, string | number | undefined>) => void
>;

/** The `options` beside an own `type` in the config. */
export type OwnOptions = Readonly<Record<string, unknown>>;

export interface InboundContext {
  readonly source: Address;
  /** Goes by the config's rules, limits and target policy. Rules know `user` as the key `external:USER`. */
  connect(target: Address, options?: { readonly user?: string }): Promise<Duplex>;
}

export interface OutboundContext {
  /** Aborts if the connection is no longer wanted, and never after it was returned. */
  readonly signal: AbortSignal;
  /** Opens a connection to the outbound's `server`, through its `via` and `carriers`. */
  dial(): Promise<Duplex>;
}

export interface CarrierContext {
  /** The server for a client, and the client for a server. */
  readonly peer: Address;
  /** As in `OutboundContext`. */
  readonly signal: AbortSignal;
}

/** Takes the options, and gives what serves each client. */
export type Inbound = (options: OwnOptions) => (client: Duplex, context: InboundContext) => void | Promise<void>;

/** Takes the options, and gives what reaches each target. */
export type Outbound = (options: OwnOptions) => (target: Address, context: OutboundContext) => Duplex | Promise<Duplex>;

/** Takes the options, and gives what turns each connection on the wire into the one that the protocol uses. */
export type CarrierRole = (options: OwnOptions) => (wire: Duplex, context: CarrierContext) => Duplex | Promise<Duplex>;

export interface Carrier {
  readonly client?: CarrierRole;
  readonly server?: CarrierRole;
}

/** Each by the `type` that names it in this engine's config. */
export interface Extensions {
  readonly inbounds?: Readonly<Record<`x-${string}`, Inbound>>;
  readonly outbounds?: Readonly<Record<`x-${string}`, Outbound>>;
  readonly carriers?: Readonly<Record<`x-${string}`, Carrier>>;
}

export interface EngineOptions {
  /** Default: nothing is logged. */
  readonly logger?: Logger;
  /** For the replay history, usage, and fetched keys and lists. Default: they last until the stop. */
  readonly dataFolder?: string;
  readonly extensions?: Extensions;
}

export interface Engine {
  /** Where an inbound listens, with the port that was picked for port 0. */
  address(inbound: string): Address;
  /** Applies the difference. If it rejects, nothing has changed. */
  reload(config: object): Promise<void>;
  /** Stops accepting, gives connections `drainMs` (default: 0) to finish, and resets the rest. */
  stop(options?: { readonly drainMs?: number }): Promise<void>;
}

export interface DialerOptions {
  /** Default: nothing is logged. */
  readonly logger?: Logger;
  /** For a dynamic key's last good copy, and a signed list's highest serial. Default: they last until the close. */
  readonly dataFolder?: string;
  /** `pad`, `adaptive`, `constant:RATE`, `constant:UP/DOWN` or a profile's path. Needs a winnow server. */
  readonly shape?: string;
  /** Carries everything in a few long connections. Needs a winnow server. */
  readonly mux?: boolean;
  /** The path of a public key. The link is then a mirror of a bundle that it has signed. */
  readonly signedBy?: string;
  readonly allowStreamCiphers?: boolean;
  readonly allowPlugins?: readonly string[];
}

export interface AgentOptions extends Pick<HttpsAgentOptions, 'keepAlive' | 'timeout'> {}

/** Whom to trust in place of Node's authorities, and a certificate of one's own. */
export interface TlsOptions extends Pick<HttpsAgentOptions, 'ca' | 'cert' | 'key'> {}

/** What the global `fetch` takes as its `dispatcher`. It is an object anyway where the DOM's types know no such key. */
export type Dispatcher = RequestInit extends { dispatcher?: infer Known }
  ? unknown extends Known
    ? object
    : NonNullable<Known>
  : object;

export interface Dialer {
  /** A name is resolved by the server. `signal` gives up the dial, and has no effect after it. */
  connect(target: Address, options?: { readonly signal?: AbortSignal }): Promise<Duplex>;
  httpAgent(options?: AgentOptions): HttpAgent;
  httpsAgent(options?: AgentOptions & TlsOptions): HttpsAgent;
  dispatcher(options?: TlsOptions): Dispatcher;
  /** Resets its connections, those of its agents and dispatchers too. */
  close(): Promise<void>;
}
