// The frames of a session: type(1) ‖ id(u32) ‖ length(u24) ‖ body. docs/session-format.md is the specification.
import { codeOf } from '../base/errors.ts';
import { MAX_ADDRESS_BYTES } from '../net/address.ts';
import { NetError, type NetErrorCode, TargetError } from '../net/errors.ts';
import { MAX_DATAGRAM_BYTES } from '../net/packets.ts';

export const FRAME = {
  hello: 1,
  welcome: 2,
  refuse: 3,
  open: 4,
  data: 5,
  end: 6,
  reset: 7,
  credit: 8,
  datagram: 9,
  ping: 10,
  pong: 11,
} as const;

export const FRAME_HEADER_BYTES = 8;
export const MAX_BODY_BYTES = MAX_ADDRESS_BYTES + MAX_DATAGRAM_BYTES;
const NOTHING = Buffer.alloc(0);

export const broken = (what: string): NetError => new NetError('EPROTO', `the session's other end ${what}`);

/** Returns the offset of the body. */
export function writeFrameHeader(type: number, id: number, length: number, out: Buffer, at: number): number {
  out[at] = type;
  return out.writeUIntBE(length, out.writeUInt32BE(id, at + 1), 3);
}

export function encodeFrame(type: number, id: number, ...parts: Buffer[]): Buffer {
  const frame = Buffer.concat([Buffer.allocUnsafe(FRAME_HEADER_BYTES), ...parts]);
  writeFrameHeader(type, id, frame.length - FRAME_HEADER_BYTES, frame, 0);
  return frame;
}

/** A reset gives its reason by its position here. */
const REASONS: readonly (readonly [NetErrorCode, string])[] = [
  ['ECONNRESET', 'the connection was reset'],
  ['EBLOCKED', 'the server refuses this target or this client'],
  ['ECONNREFUSED', 'the target refused the connection'],
  ['EHOSTUNREACH', 'the target cannot be reached'],
  ['ENETUNREACH', "the target's network cannot be reached"],
  ['ENOTFOUND', "the target's name has no address"],
  ['ETIMEDOUT', 'the target did not answer in time'],
];

export function encodeReason(error: Error | undefined): Buffer {
  return Buffer.of(
    Math.max(
      0,
      REASONS.findIndex(([code]) => code === codeOf(error)),
    ),
  );
}

export function readReason(body: Buffer): Error {
  const [code, message] = REASONS[body[0] ?? 0] ?? (REASONS[0] as (typeof REASONS)[0]);
  return new TargetError(code, message);
}

/** `body` is borrowed. That of a data frame comes in pieces, as it arrives; any other comes whole. */
export type FrameHandler = (type: number, id: number, body: Buffer) => void;

export class FrameReader {
  private readonly onFrame: FrameHandler;
  private readonly header = Buffer.allocUnsafe(FRAME_HEADER_BYTES);
  private headerBytes = 0;
  private left = 0;
  private body: Buffer | undefined;

  constructor(onFrame: FrameHandler) {
    this.onFrame = onFrame;
  }

  /** Throws if the bytes can never be valid. */
  read(bytes: Buffer): void {
    const { header } = this;
    for (let at = 0; at < bytes.length; ) {
      if (this.headerBytes < FRAME_HEADER_BYTES) {
        header[this.headerBytes++] = bytes[at++] as number;
        if (this.headerBytes < FRAME_HEADER_BYTES) continue;
        this.left = header.readUIntBE(5, 3);
        if (this.left > MAX_BODY_BYTES) throw broken('sent a frame that is too long');
        if (this.left === 0) this.take(NOTHING);
      } else {
        const piece = bytes.subarray(at, at + this.left);
        at += piece.length;
        this.take(piece);
      }
    }
  }

  private take(piece: Buffer): void {
    const type = this.header.readUInt8(0);
    let body = piece;
    if (type !== FRAME.data && (this.body || piece.length < this.left)) {
      this.body ??= Buffer.allocUnsafe(this.left);
      piece.copy(this.body, this.body.length - this.left);
      body = this.body;
    }
    this.left -= piece.length;
    if (this.left === 0) {
      this.headerBytes = 0;
      this.body = undefined;
    }
    if (this.left === 0 || type === FRAME.data) this.onFrame(type, this.header.readUInt32BE(1), body);
  }
}
