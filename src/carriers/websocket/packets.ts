// Outline's packet form: a connection for each association, and a message for each datagram.
import { Deadlines, Wait } from '../../base/deadlines.ts';
import type { Address } from '../../net/address.ts';
import { Cancellation, withTimeout } from '../../net/cancellation.ts';
import { aboutServer } from '../../net/errors.ts';
import type { Arrival, Inbound, InboundContext } from '../../net/inbound.ts';
import { DeferredPackets, MAX_DATAGRAM_BYTES, type PacketConn, type PacketHandler } from '../../net/packets.ts';
import type { MessageStream } from './stream.ts';

/** Outline's own time for an association. */
const idle = new Deadlines(300_000);
const OPENING_MS = 30_000;

class MessagePackets implements PacketConn {
  private readonly stream: MessageStream;
  private readonly peer: Address;
  private isFull = false;
  private isClosed = false;

  constructor(stream: MessageStream, peer: Address) {
    this.stream = stream;
    this.peer = peer;
  }

  attach(handler: PacketHandler): void {
    this.stream.attach({
      onData: (bytes) => handler.onPacket(bytes, this.peer),
      onEnd: () => this.stream.close(),
      onDrain: () => {
        this.isFull = false;
      },
      onClose: (error) => {
        if (!this.isClosed) handler.onClose(error);
      },
    });
    this.stream.resume();
  }

  /** While TCP pushes back, datagrams are dropped and not queued. */
  send(bytes: Buffer): boolean {
    if (this.isFull || this.stream.closed || bytes.length > MAX_DATAGRAM_BYTES) return false;
    this.isFull = !this.stream.write(bytes);
    return true;
  }

  close(): void {
    this.isClosed = true;
    this.stream.close();
  }
}

export class DialledPackets extends DeferredPackets {
  private readonly closing: Cancellation;

  constructor(server: Address, open: (cancellation: Cancellation) => Promise<MessageStream>) {
    const closing = new Cancellation();
    super(
      withTimeout(OPENING_MS, closing, open).then(
        (stream) => new MessagePackets(stream, server),
        (error) => Promise.reject(aboutServer(error)),
      ),
    );
    this.closing = closing;
  }

  override close(): void {
    super.close();
    this.closing.cancel();
  }
}

/** The connection keeps its handshake deadline until the protocol vouches for a datagram, or answers one. */
export function servePackets(stream: MessageStream, arrival: Arrival, inner: Inbound, context: InboundContext): void {
  const conn = new MessagePackets(stream, arrival.source);
  const silence = new Wait(() => stream.close());
  let isAdmitted = false;
  const vouch = (): void => {
    if (stream.closed) return;
    if (!isAdmitted) arrival.admit();
    isAdmitted = true;
    idle.push(silence);
  };
  const socket: PacketConn = {
    vouch,
    attach() {
      throw new Error("an accepted connection's datagrams go to its inbound");
    },
    send(bytes) {
      vouch();
      return conn.send(bytes);
    },
    close: () => stream.close(),
  };
  conn.attach({
    onPacket(bytes, from) {
      try {
        inner.acceptPacket?.(bytes, from, socket);
      } catch {
        context.counters.add('udp.malformed');
      }
    },
    onClose: () => silence.chain?.remove(silence),
  });
}
