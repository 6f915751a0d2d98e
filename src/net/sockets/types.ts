import type { Address } from '../address.ts';
import type { Cancellation } from '../cancellation.ts';
import type { PacketConn } from '../packets.ts';
import type { Stream } from '../stream.ts';

export interface TcpStream extends Stream {
  readonly remote: Address;
  readonly local: Address;
  /** Fast Open has returned this stream early, and the peer has not answered the handshake. */
  readonly isHandshaking?: boolean;
}

export interface UdpSocket extends PacketConn {
  readonly local: Address;
}

export interface Listener {
  readonly local: Address;
  /** Stops accepting. Accepted connections go on. */
  close(): void;
}

export interface SocketOptions {
  /** Makes a socket bound to `::` leave IPv4 alone. */
  readonly ipv6Only?: boolean;
  /** For a UDP socket that serves clients: larger buffers, and replies from the address that each client used. */
  readonly serving?: boolean;
  /** For a connection whose first bytes are at hand. */
  readonly sendsAtOnce?: boolean;
  /** Those bytes leave with the handshake's last packet, which saves one but is unusual to see. */
  readonly joinsLastAck?: boolean;
  /** The local address of a dialled connection, by family. */
  readonly source?: { readonly 4?: string; readonly 6?: string };
  /** 0 turns keep-alive off. */
  readonly keepAliveSeconds?: number;

  // These need the native core.
  readonly interface?: string;
  readonly mark?: number;
  readonly mptcp?: boolean;
  /** For a listener that takes what a tproxy rule brings: the local address is then the one that the client asked for. */
  readonly transparent?: boolean;
  /** A dial uses it only together with `sendsAtOnce`. */
  readonly fastOpen?: boolean;
  /** For a port that every worker serves. */
  readonly isSpread?: boolean;
}

/** Plain TCP and UDP. Hosts are IP addresses: nothing here resolves a name. Port 0 binds a free port. */
export interface Sockets {
  connect(to: Address, options: SocketOptions, cancellation?: Cancellation): Promise<TcpStream>;
  listen(at: Address, options: SocketOptions, accept: (stream: TcpStream) => void): Promise<Listener>;
  bindUdp(at: Address, options: SocketOptions): Promise<UdpSocket>;
}

export type ListeningSockets = Pick<Sockets, 'listen' | 'bindUdp'>;

export const KEEP_ALIVE_SECONDS = 60;
export const LISTEN_BACKLOG = 4096;
/** Asked of the kernel for a serving UDP socket, which grants at most `net.core.rmem_max`. */
export const SERVING_BUFFER_BYTES = 4 * 1024 * 1024;
/** For a UDP socket that is connected only to learn its route. */
export const ANY_PORT = 9;
