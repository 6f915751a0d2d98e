import type { Context } from '../base/context.ts';
import type { Counters } from '../base/counters.ts';
import type { Tally } from '../base/tally.ts';
import type { Address } from './address.ts';
import type { Cancellation } from './cancellation.ts';
import type { Binding } from './dialer.ts';
import type { PacketConn, Peer } from './packets.ts';
import type { Site } from './site.ts';
import type { TcpStream } from './sockets/types.ts';
import type { Stream } from './stream.ts';
import type { Visit } from './visit.ts';

/** Who asks. `key` is the id of the key, or the name of the user, that authenticated. */
export interface Origin {
  readonly source: Address;
  readonly key?: string;
  /** What the client's socket is connected to, if that is not its target. It helps to find the program. */
  readonly local?: Address;
  /** The path of the local program, or empty if there is none. Without it, the router looks when it needs to know. */
  readonly program?: string;
  /** A service outside has vouched for `key`, which is in no config. */
  readonly isExternal?: boolean;
  /** What it authenticated with. That can be revoked while its id lives on with another password. */
  readonly proof?: { readonly isRevoked?: boolean };
}

/** Who asks, for where. */
export interface Flow extends Origin {
  readonly target: Address;
  /** From TLS SNI or HTTP Host, where `target` is an address. The rules see it, and the address is what is dialled. */
  readonly name?: string;
  /** Whether the client's first bytes have come already. */
  readonly hasData?: boolean;
  /** The client's connection, if it carries this flow alone. */
  readonly visit?: Visit;
}

/** The inbound's half of a UDP mapping. It may hold the protocol's state for that client. */
export interface MappingClient {
  /** Passes a datagram from `from` on to the client. False if it was dropped. */
  reply(bytes: Buffer, from: Address): boolean;
}

/** One client's full-cone UDP association. It closes by itself when it expires or is evicted. */
export interface Mapping {
  readonly client: MappingClient;
  /** It counts the payload. Only the inbound knows the bytes on the wire. */
  readonly tally: Tally;
  send(bytes: Buffer, target: Address): void;
  close(): void;
}

/** Where a session's padding is charged, since that reaches no outbound. */
export interface Tab {
  /** The bytes a second that it was opened for. */
  readonly rate: number;
  /** The speed limits in force for its client. */
  readonly speed: { readonly up: number; readonly down: number };
  /** The open tabs of the same key, this one among them. */
  readonly all: ReadonlySet<Tab>;
  charge(up: number, down: number): void;
  close(): void;
}

/** All that an inbound knows of the way out. Policy, rules and limits are behind it. */
export interface Router {
  /** Whether any outbound that this inbound can reach carries datagrams. */
  readonly carriesPackets: boolean;
  readonly counters: Counters;
  /** Whether `flow.name` could change its way, and so is worth waiting for. */
  wantsName(flow: Flow): boolean;
  connect(flow: Flow, cancellation: Cancellation): Promise<Stream>;
  /** Rejects with EUNSUPPORTED when the outbound cannot accept connections. */
  bind(flow: Flow, cancellation: Cancellation): Promise<Binding>;
  /** The live mapping with this id. Ids are the inbound's own, and outlast a reload. */
  findMapping(id: string): Mapping | undefined;
  /** Nothing when a limit refuses this client. */
  openMapping(id: string, origin: Origin, client: MappingClient): Mapping | undefined;
  /** Nothing when a limit refuses this client. `onEnd` is called when one does later, or the key is removed. */
  openTab(origin: Origin, rate: number, onEnd: (error: Error) => void): Tab | undefined;
  /** The site that the config lets this client's key join. */
  siteOf?(origin: Origin): Site | undefined;
}

/** An accepted connection. Until it is admitted, it has a deadline and is the first to go when descriptors run out. */
export interface Arrival {
  readonly source: Address;
  readonly local: Address;
  /** Differs from the port of `local` only if the listener is transparent. */
  readonly listeningPort?: number;
  /** Absent where connections are not counted. */
  readonly visit?: Visit;
  /** The client has made a valid request: lifts the deadline. */
  admit(): void;
  /** The client has no request under way any more: starts a new deadline. */
  dismiss(): void;
  /**
   * Takes over a client that has failed to authenticate and has been sent nothing. `read` is all that was taken from
   * `stream`, and is borrowed. Absent without a fallback, and inside a carrier that has answered already.
   */
  fallBack?(stream: Stream, read: Buffer): void;
}

/** The socket that a datagram came to. The engine's own also takes in streams that were carried in datagrams. */
export interface Port extends PacketConn {
  readonly address?: Address;
  /** Nothing once it accepts no more. */
  enter?(stream: TcpStream): Arrival | undefined;
}

/** The protocol behind a port. The engine owns the sockets, and binds TCP, UDP or both by the methods present. */
export interface Inbound {
  /** Its clients may send nothing until they have heard from it, so a carrier must not wait for their bytes. */
  readonly speaksFirst?: boolean;
  /** Its sockets are to be `transparent`. */
  readonly isTransparent?: boolean;
  /** Throws if this process cannot serve it. A config that is only checked may be meant for another machine. */
  beforeListening?(): void;
  /** `stream` is paused. If the promise rejects, the engine aborts the stream. */
  acceptStream?(stream: Stream, arrival: Arrival): Promise<void>;
  /** `bytes` is borrowed. If this throws, the engine counts the datagram as malformed. */
  acceptPacket?(bytes: Buffer, from: Peer, socket: Port): void;
  /** Called once it is out of use. Its connections go on. */
  close?(): void;
}

export interface InboundContext extends Context {
  readonly router: Router;
  readonly stateFolder?: string;
  /** Runs `task` once the inbound is in use. Until then it may be discarded, and is never closed. */
  onStart?(task: () => void): void;
  /** Asks the service that the inbound's `userCheck` names for the id of a login. */
  checkUser?(login: { readonly name: Buffer; readonly password: Buffer }): Promise<string | undefined>;
}
