import { asError } from '../base/errors.ts';
import type { Address } from './address.ts';

/** A sender. Passing the same object to `send` makes the reply leave from the address that the sender used. */
export interface Peer extends Address {
  readonly localHost?: string;
  /** Only from a transparent socket: the port that the sender asked for. */
  readonly localPort?: number;
}

export interface PacketHandler {
  /** `bytes` is borrowed, as in a stream. */
  onPacket(bytes: Buffer, from: Peer): void;
  /** The connection failed or was ended from the other side. Not called for our own `close`. */
  onClose(error?: Error): void;
}

/** A socket of the native core and one way from it, for the pacing thread. */
export interface Outlet extends Address {
  readonly fd: number;
  readonly family: 4 | 6;
  /** Empty leaves the choice to the kernel. */
  readonly source: string;
  /** The socket calls each of these just before it closes `fd`. */
  readonly beforeClose: Set<() => void>;
}

/** Datagrams, each with its address. */
export interface PacketConn {
  attach(handler: PacketHandler): void;
  /** `bytes` is borrowed. Never throws: false means that the datagram was dropped. None is ever cut. */
  send(bytes: Buffer, to: Peer): boolean;
  /** Only where `send` would go straight to a socket of the native core. */
  outletTo?(to: Peer): Outlet | undefined;
  /** Only where datagrams come over a connection: the last one was authentic, so that may stay. */
  vouch?(): void;
  close(): void;
}

export const MAX_DATAGRAM_BYTES = 0xffff;

const MAX_QUEUED_DATAGRAMS = 256;
const MAX_QUEUED_BYTES = 256 * 1024;

/** Copies of datagrams that wait for a socket or a name. */
export class DatagramQueue {
  private datagrams: { bytes: Buffer; to: Address }[] = [];
  private size = 0;

  /** False when the queue is full. */
  push(bytes: Buffer, to: Address): boolean {
    if (this.datagrams.length >= MAX_QUEUED_DATAGRAMS || this.size + bytes.length > MAX_QUEUED_BYTES) return false;
    this.datagrams.push({ bytes: Buffer.from(bytes), to });
    this.size += bytes.length;
    return true;
  }

  take(): { bytes: Buffer; to: Address }[] {
    this.size = 0;
    return this.datagrams.splice(0);
  }
}

/** A packet connection that can be used at once, while the real one is being set up. */
export class DeferredPackets implements PacketConn {
  private readonly queue = new DatagramQueue();
  private handler: PacketHandler | undefined;
  private conn: PacketConn | undefined;
  private closed = false;

  constructor(opening: Promise<PacketConn>) {
    opening.then(
      (conn) => this.opened(conn),
      (error) => {
        if (this.closed) return;
        this.close();
        this.handler?.onClose(asError(error));
      },
    );
  }

  attach(handler: PacketHandler): void {
    this.handler = handler;
    this.conn?.attach(handler);
  }

  send(bytes: Buffer, to: Address): boolean {
    if (this.closed) return false;
    return this.conn ? this.conn.send(bytes, to) : this.queue.push(bytes, to);
  }

  close(): void {
    this.closed = true;
    this.queue.take();
    this.conn?.close();
  }

  private opened(conn: PacketConn): void {
    this.conn = conn;
    if (this.closed) conn.close();
    else if (this.handler) conn.attach(this.handler);
    for (const { bytes, to } of this.queue.take()) conn.send(bytes, to);
  }
}
