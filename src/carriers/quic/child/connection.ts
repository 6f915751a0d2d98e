// The loop around one of quiche's connections: packets in, streams and datagrams out, packets out, the timer.
import { messageOf } from '../../../base/errors.ts';
import type { Address } from '../../../net/address.ts';
import { Kind, type Pipe } from '../pipe.ts';
import { handshakeEnd } from './coalesced.ts';
import { ABORTED, Lane } from './lane.ts';
import { type Native, NOWHERE } from './quiche.ts';

const KEEP_ALIVE_MS = 10_000;
const FEW_STREAMS = 16;
const scratch = Buffer.allocUnsafeSlow(2048);

/** What differs between a client and a server. */
export interface Side {
  readonly isServer: boolean;
  transmit(packet: Buffer, to: Address): void;
  onEstablished(): void;
  onGone(): void;
}

/** Every connection of this process. */
export const connections = new Map<number, Connection>();

export class Connection {
  isEstablished = false;
  private readonly id: number;
  private readonly native: Native;
  private readonly pipe: Pipe;
  private readonly side: Side;
  private readonly lanes = new Map<number, Lane>();
  private readonly busy = new Set<number>();
  private readonly keepAlive: NodeJS.Timeout;
  private timer: NodeJS.Timeout | undefined;
  private isDue = false;
  private isCrowded = false;
  private isGone = false;

  constructor(id: number, native: Native, pipe: Pipe, side: Side) {
    this.id = id;
    this.native = native;
    this.pipe = pipe;
    this.side = side;
    connections.set(id, this);
    this.keepAlive = setInterval(() => {
      if (this.isEstablished && (!side.isServer || this.lanes.size > 0)) this.attempt(() => native.sendAckEliciting());
    }, KEEP_ALIVE_MS);
    this.wake();
  }

  /** quiche decrypts `packet` in place. */
  receive(packet: Buffer, from: Address): void {
    // At a late Handshake packet quiche drops the rest of the datagram, where quic-go puts its first data.
    const cut = handshakeEnd(packet);
    for (const part of [packet.subarray(0, cut), packet.subarray(cut)]) {
      if (part.length > 0) this.attempt(() => this.native.recv(part, { from, to: NOWHERE }));
    }
  }

  close(): void {
    // The code 0 would tell the peer that its streams are complete.
    this.attempt(() => this.native.close(true, this.lanes.size > 0 ? ABORTED : 0, scratch.subarray(0, 0)));
  }

  onMessage(kind: number, stream: number, body: Buffer): void {
    if (kind === Kind.Close) this.close();
    else if (kind === Kind.Datagram) this.attempt(() => this.native.dgramSend(body));
    else {
      if (kind === Kind.Open) this.addLane(stream, false);
      this.lanes.get(stream)?.onMessage(kind, body);
      this.busy.add(stream);
      this.wake();
    }
  }

  /** A refused packet or datagram is just lost. An error that matters closes the connection, which `turn` sees. */
  private attempt(work: () => unknown): void {
    try {
      work();
    } catch {}
    this.wake();
  }

  private addLane(stream: number, exists: boolean): Lane {
    const lane = new Lane(this.native, stream, exists, (kind, body) => this.pipe.send(kind, this.id, stream, body));
    this.lanes.set(stream, lane);
    return lane;
  }

  private wake(): void {
    if (this.isDue) return;
    this.isDue = true;
    setImmediate(() => {
      this.isDue = false;
      if (this.isGone) return;
      try {
        this.turn();
      } catch (error) {
        this.end(messageOf(error));
      }
      this.pipe.flush();
    });
  }

  private turn(): void {
    const { native } = this;
    if (!this.isEstablished && native.isEstablished()) {
      this.isEstablished = true;
      this.side.onEstablished();
    }
    if (this.isEstablished) this.exchange();
    for (let sent = native.send(scratch); sent; sent = native.send(scratch)) {
      this.side.transmit(scratch.subarray(0, sent[0]), sent[1].to);
    }
    clearTimeout(this.timer);
    if (native.isClosed() || native.isDraining()) {
      if (!this.isStillDelivering()) this.end(this.cause());
    } else {
      const ms = native.timeout();
      // The binding rounds down.
      if (ms !== null) this.timer = setTimeout(() => this.attempt(() => native.onTimeout()), ms + 1);
    }
  }

  private exchange(): void {
    const { native, pipe, id, lanes, busy } = this;
    for (const stream of native.readable()) {
      let lane = lanes.get(stream);
      if (!lane && this.side.isServer) {
        lane = this.addLane(stream, true);
        pipe.send(Kind.Open, id, stream);
      }
      if (lane && !lane.isOver) lane.read();
      busy.add(stream);
    }
    for (const stream of busy) {
      const lane = lanes.get(stream);
      if (lane?.isBusy) lane.advance();
      if (!lane?.isBusy) busy.delete(stream);
      if (lane?.isOver) lanes.delete(stream);
    }
    for (let length = native.dgramRecv(scratch); length !== null; length = native.dgramRecv(scratch)) {
      if (!pipe.isCongested) pipe.send(Kind.Datagram, id, 0, scratch.subarray(0, length));
    }
    if (native.peerStreamsLeftBidi() < FEW_STREAMS) this.noteCrowded();
  }

  /** Brook ends a stream by closing its connection, while a slow reader here may be far behind. */
  private isStillDelivering(): boolean {
    const error = this.native.peerError();
    if (!error?.isApp || error.errorCode !== 0) return false;
    for (const [stream, lane] of this.lanes) {
      lane.conclude();
      if (lane.isOver) this.lanes.delete(stream);
    }
    if (this.lanes.size > 0) this.noteCrowded();
    return this.lanes.size > 0;
  }

  private noteCrowded(): void {
    if (!this.side.isServer && !this.isCrowded) this.pipe.send(Kind.Crowded, this.id);
    this.isCrowded = true;
  }

  private cause(): string {
    const { native } = this;
    if (native.isTimedOut()) return 'timeout';
    const own = native.localError();
    return own ? `own ${own.errorCode}` : `peer ${native.peerError()?.errorCode ?? 0}`;
  }

  private end(cause: string): void {
    this.isGone = true;
    clearTimeout(this.timer);
    clearInterval(this.keepAlive);
    connections.delete(this.id);
    this.side.onGone();
    this.pipe.send(Kind.Close, this.id, 0, Buffer.from(cause));
  }
}
