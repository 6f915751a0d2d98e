// What both ends of a session share: streams and datagrams in frames, frames in cells, cells in a Shadowsocks stream.
import { asError } from '../base/errors.ts';
import { type Address, encodeAddress, readAddress } from '../net/address.ts';
import { NetError } from '../net/errors.ts';
import type { Parsed } from '../net/gather.ts';
import { borrowScratch, returnScratch } from '../net/scratch.ts';
import type { StreamHandler } from '../net/stream.ts';
import type { SealedStream } from '../protocols/shadowsocks/sealed-stream.ts';
import { CellReader } from './cells.ts';
import { broken, encodeFrame, FRAME, FrameReader, MAX_BODY_BYTES, readReason } from './frames.ts';
import { MuxStream, type StreamHost } from './mux-stream.ts';
import { Outbox } from './outbox.ts';
import type { Sender } from './sender.ts';
import type { Direction, Shape } from './shape.ts';
import { startSender } from './start-sender.ts';

export const MAX_STREAMS = 1024;
/** What the windows of a session's streams may grow by, together. */
const SPARE_WINDOW_BYTES = 32 * 1024 * 1024;
export const TICK_MS = 250;
/** The longest that a session which is to close waits to hear that its last frames have arrived. */
export const LINGER_MS = 10_000;
/** Waking for each cell costs more than all the work on it. The cap is for a path that is slower than the shape. */
const GATHER_MS = 8;
const MOST_GATHERED_BYTES = 16_384;

export function addressIn(body: Buffer): Parsed<Address> {
  const address = readAddress(body);
  if (!address) throw broken('sent an address that is cut short');
  return address;
}

export abstract class Session implements StreamHandler, StreamHost {
  readonly outbox = new Outbox();
  spareWindow = SPARE_WINDOW_BYTES;
  closed = false;
  protected readonly wire: SealedStream;
  protected readonly streams = new Map<number, MuxStream>();
  protected sender: Sender | undefined;
  /** Since any byte came, chaff included. Counted in ticks, so that a machine that slept does not think its peer dead. */
  protected silentMs = 0;
  /** Bytes received that carried no frame. */
  protected paddingIn = 0;
  /** Bytes of frames received since the last tick. */
  protected realIn = 0;
  private readonly cells = new CellReader();
  private readonly frames = new FrameReader((type, id, body) => this.closed || this.dispatch(type, id, body));
  private readonly ticking = setInterval(() => this.guarded(() => this.tick()), TICK_MS);
  private owesPong = false;

  constructor(wire: SealedStream) {
    this.wire = wire;
  }

  get streamCount(): number {
    return this.streams.size;
  }

  /** Starts reading. The session may have ended when this returns. */
  listen(): void {
    this.wire.attach(this);
    this.wire.resume();
  }

  onData(bytes: Buffer): void {
    this.silentMs = 0;
    const out = borrowScratch();
    const length = this.cells.read(bytes, out);
    this.paddingIn += bytes.length - length;
    this.realIn += length;
    this.guarded(() => this.frames.read(out.subarray(0, length)));
    returnScratch(out);
  }

  onEnd(): void {
    this.wire.close();
  }

  onDrain(): void {
    this.sender?.onDrain();
  }

  onClose(error?: Error): void {
    if (this.closed) return;
    this.closed = true;
    clearInterval(this.ticking);
    this.sender?.close();
    const cause = error ?? new NetError('ECONNRESET', 'the session has ended');
    for (const stream of [...this.streams.values()]) stream.receiveReset(cause);
    this.onEnded(cause);
  }

  sendControl(frame: Buffer): void {
    if (!this.closed) this.guarded(() => this.outbox.sendControl(frame));
  }

  sendDatagram(id: number, address: Address, data: Buffer): boolean {
    const head = encodeAddress(address);
    if (this.closed || head.length + data.length > MAX_BODY_BYTES) return false;
    return this.outbox.sendDatagram(encodeFrame(FRAME.datagram, id, head, data));
  }

  forget(id: number): void {
    this.streams.delete(id);
  }

  /** Frames of the opening, and all that differs between the two ends. */
  protected abstract onFrame(type: number, id: number, body: Buffer): void;
  protected abstract onTick(): void;
  protected abstract onEnded(error: Error): void;

  protected startSending(shape: Shape | undefined, way: 'up' | 'down'): Sender {
    const sender = startSender(this.wire, this.outbox, shape, way);
    this.sender = sender;
    this.outbox.onWork = () => sender.wake();
    if (this.closed) sender.close();
    return sender;
  }

  /** Once the peer is known to send in this `direction`: a refusal is one cell, and would wait for more. */
  protected expectCells(direction: Direction | undefined): void {
    const rate = direction?.rates[0];
    if (rate) this.wire.gatherReads(Math.min(Math.ceil((rate * GATHER_MS) / 1000), MOST_GATHERED_BYTES));
  }

  protected addStream(id: number): MuxStream {
    const stream = new MuxStream(this, id);
    this.streams.set(id, stream);
    this.sender?.onStreamOpened();
    return stream;
  }

  protected guarded(task: () => void): void {
    try {
      task();
    } catch (error) {
      this.wire.abort(asError(error));
    }
  }

  private tick(): void {
    this.silentMs += TICK_MS;
    // One answer a tick, however many pings came.
    if (this.owesPong) this.sendControl(encodeFrame(FRAME.pong, 0));
    this.owesPong = false;
    this.onTick();
    this.realIn = 0;
  }

  /** Frames for a stream that we have let go are still on their way for a round trip, and are dropped. */
  private dispatch(type: number, id: number, body: Buffer): void {
    const stream = this.streams.get(id);
    if (!this.sender) this.onFrame(type, id, body);
    else if (type === FRAME.data) stream?.receive(body);
    else if (type === FRAME.end) stream?.receiveEnd();
    else if (type === FRAME.credit) {
      if (body.length < 4) throw broken('sent a credit that is cut short');
      stream?.receiveCredit(body.readUInt32BE(0));
    } else if (type === FRAME.reset && stream) stream.receiveReset(readReason(body));
    else if (type === FRAME.ping) this.owesPong = true;
    else this.onFrame(type, id, body);
  }
}
