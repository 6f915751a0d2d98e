import type { Context } from '../base/context.ts';
import type { Address } from './address.ts';
import type { Cancellation } from './cancellation.ts';
import type { PacketConn } from './packets.ts';
import type { Site } from './site.ts';
import type { Stream } from './stream.ts';

export interface DialOptions {
  /** Gives up a dial that is under way. It has no effect on a stream that has been returned. */
  readonly cancellation?: Cancellation;
  /**
   * Judges each IP address just before it is dialled or sent to. It is about the target, so a proxy outbound does not
   * pass it on for the hop to its own server.
   */
  readonly permits?: (dialled: Address) => boolean;
  /** On whose behalf: a key's id or a client's address. When the resolver is full, whoever asks most gives way. */
  readonly asker?: string;
  /** The first bytes will be written as soon as the stream is returned. */
  readonly sendsAtOnce?: boolean;
}

/** A port that waits for one connection from a given peer, as SOCKS BIND asks. */
export interface Binding {
  readonly address: Address;
  /** Rejects when the dial's cancellation fires, which also frees the port. */
  readonly accepted: Promise<{ stream: Stream; from: Address }>;
}

/** A way out. A dialer is built from another dialer, so a chain needs no code of its own. */
export interface Dialer {
  /** The stream is paused. */
  connect(target: Address, options: DialOptions): Promise<Stream>;
  /** Absent when this way cannot carry datagrams. Failures arrive through the handler's `onClose`. */
  openPackets?(options: DialOptions): PacketConn;
  /** Absent when this way cannot accept connections. */
  bind?(peer: Address, options: DialOptions): Promise<Binding>;
}

/** A dialer from the config. Building it has no effect, since it may be discarded. */
export interface Outbound extends Dialer {
  /** Called once it is in use. */
  start?(): void;
  /** Called when traffic can reach it, to open what it keeps open. Rejects if its server refuses that. */
  warmUp?(): Promise<void>;
  /** Only with a datagram link: carries `site` until the function that it returns is called. */
  joinSite?(site: Site): () => void;
  /** Called once it is out of use. Its connections go on. */
  close?(): void;
}

export interface OutboundContext extends Context {
  /** The way to this outbound's server. */
  readonly via: Dialer;
}
