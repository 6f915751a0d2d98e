// Datagrams inside a stream, as mieru frames them:   0x00 ‖ length(2) ‖ datagram ‖ 0xFF
// The length is little-endian in mieru 1 and big-endian since. Nothing on the wire tells which.
import { asError } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import { DatagramQueue, MAX_DATAGRAM_BYTES, type PacketConn, type PacketHandler } from '../../net/packets.ts';
import { borrowScratch, returnScratch } from '../../net/scratch.ts';
import type { Stream } from '../../net/stream.ts';

export type Framing = 'mieru' | 'mieru-v1';

const OPENING = 0x00;
const CLOSING = 0xff;
const HEAD_BYTES = 3;

const badMarker = (): Error => new NetError('EPROTO', "a datagram's frame has a wrong marker: check udpInStream");

/** Returns the part of `out` that holds the frame. */
export function writeFrame(framing: Framing, datagram: Buffer, out: Buffer): Buffer {
  out[0] = OPENING;
  if (framing === 'mieru') out.writeUInt16BE(datagram.length, 1);
  else out.writeUInt16LE(datagram.length, 1);
  const end = HEAD_BYTES + datagram.copy(out, HEAD_BYTES);
  out[end] = CLOSING;
  return out.subarray(0, end + 1);
}

export class FrameReader {
  private readonly framing: Framing;
  private readonly onDatagram: (borrowed: Buffer) => void;
  /** A frame that spans reads. It has the size of a head until that has come, and then of the frame. */
  private partial: Buffer | undefined;
  private filled = 0;

  constructor(framing: Framing, onDatagram: (borrowed: Buffer) => void) {
    this.framing = framing;
    this.onDatagram = onDatagram;
  }

  /** Throws at a wrong marker, after which no frame can be found again. */
  read(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; ) {
      if (!this.partial) {
        const size = this.sizeOf(bytes, at);
        if (at + size <= bytes.length) {
          this.deliver(bytes.subarray(at, at + size));
          at += size;
          continue;
        }
        this.partial = Buffer.allocUnsafe(size);
        this.filled = 0;
      }
      const { partial } = this;
      const taken = bytes.copy(partial, this.filled, at);
      at += taken;
      this.filled += taken;
      if (this.filled < partial.length) return;
      this.partial = partial.length === HEAD_BYTES ? Buffer.concat([partial], this.sizeOf(partial, 0)) : undefined;
      if (!this.partial) this.deliver(partial);
    }
  }

  /** The size of a head while that is incomplete. */
  private sizeOf(bytes: Buffer, at: number): number {
    if (bytes[at] !== OPENING) throw badMarker();
    if (bytes.length < at + HEAD_BYTES) return HEAD_BYTES;
    return HEAD_BYTES + (this.framing === 'mieru' ? bytes.readUInt16BE(at + 1) : bytes.readUInt16LE(at + 1)) + 1;
  }

  private deliver(frame: Buffer): void {
    if (frame.at(-1) !== CLOSING) throw badMarker();
    this.onDatagram(frame.subarray(HEAD_BYTES, -1));
  }
}

/** Datagrams to and from `peer`, the other end of `stream`. Those that a slow peer leaves no room for are dropped. */
export class FramedPackets implements PacketConn {
  private readonly stream: Stream;
  private readonly framing: Framing;
  private readonly peer: Address;
  private readonly queue = new DatagramQueue();
  private handler: PacketHandler | undefined;
  private isFull = false;

  constructor(stream: Stream, framing: Framing, peer: Address) {
    this.stream = stream;
    this.framing = framing;
    this.peer = peer;
  }

  attach(handler: PacketHandler): void {
    const { stream } = this;
    this.handler = handler;
    const reader = new FrameReader(this.framing, (bytes) => this.handler?.onPacket(bytes, this.peer));
    stream.attach({
      onData(bytes) {
        try {
          reader.read(bytes);
        } catch (error) {
          stream.abort(asError(error));
        }
      },
      onEnd: () => stream.close(),
      onDrain: () => {
        this.isFull = false;
        for (const { bytes } of this.queue.take()) this.send(bytes);
      },
      onClose: (error) => this.handler?.onClose(error),
    });
    stream.resume();
  }

  send(bytes: Buffer): boolean {
    if (this.stream.closed || bytes.length > MAX_DATAGRAM_BYTES) return false;
    if (this.isFull) return this.queue.push(bytes, this.peer);
    const out = borrowScratch();
    this.isFull = !this.stream.write(writeFrame(this.framing, bytes, out));
    returnScratch(out);
    return true;
  }

  close(): void {
    this.handler = undefined;
    this.stream.close();
  }
}
