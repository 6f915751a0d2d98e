// The frames of RFC 6455, without I/O: FIN(1 bit) ‖ reserved(3) ‖ opcode(4) ‖ masked(1) ‖ length(7, then 16 or 64) ‖
// mask(32) ‖ payload. They are our own because a library answers a Close at once, and here that is only a half-close.
import { fillRandom } from '../../crypto/random.ts';
import { NetError } from '../../net/errors.ts';
import { borrowScratch, MAX_READ_BYTES, returnScratch } from '../../net/scratch.ts';

const CONTINUATION = 0;
export const BINARY = 2;
export const CLOSE = 8;
export const PING = 9;
export const PONG = 10;

const FIN = 0x80;
const MASKED = 0x80;
const MAX_SHORT_BYTES = 125;
const MAX_HEADER_BYTES = 14;
/** Below this, making a view costs more than it saves. */
const WORDWISE_BYTES = 64;

/** A client masks what it sends, and a server does not. */
export type Role = 'client' | 'server';

/** XORs `bytes[from, to)` in place. `key` holds the mask's next byte on top, and so does the result. */
function mask(bytes: Buffer, from: number, to: number, key: number): number {
  let at = from;
  if (to - from >= WORDWISE_BYTES) {
    const view = new DataView(bytes.buffer, bytes.byteOffset, to);
    const swapped = (key >>> 24) | ((key >>> 8) & 0xff00) | ((key & 0xff00) << 8) | (key << 24);
    for (; at + 4 <= to; at += 4) view.setInt32(at, view.getInt32(at, true) ^ swapped, true);
  }
  let next = key;
  for (; at < to; at++) {
    bytes[at] = (bytes[at] as number) ^ (next >>> 24);
    next = (next << 8) | (next >>> 24);
  }
  return next;
}

export function headerBytes(length: number, sender: Role): number {
  return (length <= MAX_SHORT_BYTES ? 2 : length <= 0xffff ? 4 : 10) + (sender === 'client' ? 4 : 0);
}

/** A whole message as one frame, at the start of `out`. */
export function writeFrame(opcode: number, payload: Buffer, sender: Role, out: Buffer): Buffer {
  const { length } = payload;
  const start = headerBytes(length, sender);
  out[0] = FIN | opcode;
  out[1] = (sender === 'client' ? MASKED : 0) | (length <= MAX_SHORT_BYTES ? length : length <= 0xffff ? 126 : 127);
  if (length > 0xffff) out.writeBigUInt64BE(BigInt(length), 2);
  else if (length > MAX_SHORT_BYTES) out.writeUInt16BE(length, 2);
  out.set(payload, start);
  if (sender === 'client') {
    fillRandom(out, start - 4, 4);
    mask(out, start, start + length, out.readInt32BE(start - 4));
  }
  return out.subarray(0, start + length);
}

/** All bytes are borrowed. */
export interface FrameSink {
  /** The next part of a binary message, which may be empty. */
  onPart(bytes: Buffer, isLast: boolean): void;
  onControl(opcode: number, payload: Buffer): void;
}

const broken = (what: string): Error => new NetError('EPROTO', `a WebSocket frame ${what}`);

/** Passes a payload on as it arrives, so it keeps one header and one control frame at most, whatever a frame claims. */
export class FrameReader {
  /** For a client that breaks the rule. */
  takesUnmasked = false;
  private readonly sender: Role;
  private readonly sink: FrameSink;
  /** The start of a header, or of a control frame, that a read has cut. */
  private kept: Buffer | undefined;
  /** Of the data frame under way. */
  private left = 0;
  private key = 0;
  private isFinal = true;
  private isClosed = false;

  constructor(sender: Role, sink: FrameSink) {
    this.sender = sender;
    this.sink = sink;
  }

  /** Throws if the peer breaks the protocol. Whatever follows a Close is dropped. */
  read(bytes: Buffer): void {
    let at = 0;
    while (at < bytes.length && !this.isClosed) {
      if (this.left > 0) {
        at = this.readPayload(bytes, at);
        continue;
      }
      const { kept } = this;
      const next = bytes.subarray(at, at + MAX_HEADER_BYTES + MAX_SHORT_BYTES);
      const head = kept ? Buffer.concat([kept, next]) : next;
      const used = this.readStart(head);
      this.kept = used === undefined ? Buffer.from(head) : undefined;
      if (used === undefined) return;
      at += used - (kept?.length ?? 0);
    }
  }

  /** Takes the header of a data frame, or a whole control frame. Returns its size, or nothing if it is incomplete. */
  private readStart(head: Buffer): number | undefined {
    if (head.length < 2) return undefined;
    const first = head[0] as number;
    const second = head[1] as number;
    const opcode = first & 0x7f;
    const short = second & 0x7f;
    const isMasked = second >= MASKED;
    const isControl = opcode === CLOSE || opcode === PING || opcode === PONG;
    if (isMasked ? this.sender === 'server' : this.sender === 'client' && !this.takesUnmasked) {
      throw broken(isMasked ? 'from a server is masked' : 'is not masked');
    }
    if (isControl && (first < FIN || short > MAX_SHORT_BYTES)) throw broken('of control is long or in parts');
    if (!isControl && opcode !== (this.isFinal ? BINARY : CONTINUATION)) throw broken('is not binary, or out of turn');

    const start = (short === 127 ? 10 : short === 126 ? 4 : 2) + (isMasked ? 4 : 0);
    if (head.length < start + (isControl ? short : 0)) return undefined;
    this.key = isMasked ? head.readInt32BE(start - 4) : 0;
    if (isControl) {
      const payload = Buffer.from(head.subarray(start, start + short));
      mask(payload, 0, short, this.key);
      this.isClosed = opcode === CLOSE;
      this.sink.onControl(opcode, payload);
      return start + short;
    }
    if (short === 127 && head.readUInt32BE(2) !== 0) throw broken('is 4 GiB or longer');
    this.left = short === 127 ? head.readUInt32BE(6) : short === 126 ? head.readUInt16BE(2) : short;
    this.isFinal = first >= FIN;
    if (this.left === 0) this.sink.onPart(head.subarray(0, 0), this.isFinal);
    return start;
  }

  private readPayload(bytes: Buffer, at: number): number {
    const length = Math.min(this.left, bytes.length - at, MAX_READ_BYTES);
    this.left -= length;
    const isLast = this.left === 0 && this.isFinal;
    if (this.key === 0) this.sink.onPart(bytes.subarray(at, at + length), isLast);
    else {
      const out = borrowScratch();
      try {
        bytes.copy(out, 0, at, at + length);
        this.key = mask(out, 0, length, this.key);
        this.sink.onPart(out.subarray(0, length), isLast);
      } finally {
        returnScratch(out);
      }
    }
    return at + length;
  }
}
