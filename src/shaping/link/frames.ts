// What a link's packet holds: frames of type(1) ‖ length(u16) ‖ body, then zeros. docs/datagram-link.md is the specification.
import { BoundedMap } from '../../base/bounded-map.ts';
import { type Address, encodeAddress, readAddress } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';

export const VERSION = 1;
export const FRAME = {
  hello: 1,
  challenge: 2,
  echo: 3,
  welcome: 4,
  refuse: 5,
  datagram: 6,
  end: 7,
  piece: 8,
  packet: 9,
  site: 10,
} as const;

export const HEADER_BYTES = 3;
export const MAX_FRAME_BYTES = 0xffff;
export const TOKEN_BYTES = 16;
/** The frame's header ‖ serial(u32) ‖ offset(u16) ‖ the length of the whole(u16). */
export const PIECE_HEADER_BYTES = HEADER_BYTES + 8;
const FLOW_BYTES = 4;
const MAX_UNFINISHED = 16;
const MAX_PIECES = 1024;

export interface Frame {
  readonly type: number;
  readonly body: Buffer;
}

const malformed = (): NetError => new NetError('EPROTO', 'a malformed frame in a datagram link');

export function encodeFrame(type: number, ...parts: Buffer[]): Buffer {
  const frame = Buffer.concat([Buffer.of(type, 0, 0), ...parts]);
  frame.writeUInt16BE(frame.length - HEADER_BYTES, 1);
  return frame;
}

export function encodeFlow(flow: number): Buffer {
  const bytes = Buffer.allocUnsafe(FLOW_BYTES);
  bytes.writeUInt32BE(flow);
  return bytes;
}

export function readFlow(body: Buffer): number {
  if (body.length < FLOW_BYTES) throw malformed();
  return body.readUInt32BE(0);
}

/** Nothing if it is too long for a frame. */
export function encodeDatagram(flow: number, address: Address, data: Buffer): Buffer | undefined {
  const where = encodeAddress(address);
  if (HEADER_BYTES + FLOW_BYTES + where.length + data.length > MAX_FRAME_BYTES) return undefined;
  return encodeFrame(FRAME.datagram, encodeFlow(flow), where, data);
}

export function readDatagram(body: Buffer): { flow: number; address: Address; data: Buffer } {
  const address = readAddress(body, FLOW_BYTES);
  if (!address) throw malformed();
  return { flow: readFlow(body), address: address.value, data: body.subarray(address.end) };
}

/** Writes `length` bytes of the frame `whole`, from `offset`. Returns where the piece ends. */
export function writePiece(serial: number, whole: Buffer, offset: number, length: number, out: Buffer): number {
  out[0] = FRAME.piece;
  out.writeUInt16BE(PIECE_HEADER_BYTES - HEADER_BYTES + length, 1);
  out.writeUInt16BE(whole.length, out.writeUInt16BE(offset, out.writeUInt32BE(serial, HEADER_BYTES)));
  return PIECE_HEADER_BYTES + whole.copy(out, PIECE_HEADER_BYTES, offset, offset + length);
}

/** The bodies lie in `bytes`. Throws if one is cut short. */
export function readFrames(bytes: Buffer): Frame[] {
  const frames: Frame[] = [];
  for (let at = 0; bytes[at]; ) {
    const start = at + HEADER_BYTES;
    const end = start > bytes.length ? Infinity : start + bytes.readUInt16BE(at + 1);
    if (end > bytes.length) throw malformed();
    frames.push({ type: bytes[at] as number, body: bytes.subarray(start, end) });
    at = end;
  }
  return frames;
}

/** Joins pieces in any order. Nothing waits for a frame that lacks one: later ones push it out. */
export class Joiner {
  private readonly unfinished = new BoundedMap<number, { missing: number; pieces: Buffer[] }>(MAX_UNFINISHED);

  /** Returns `frame` itself unless it is a piece, and for the last piece the frame that it completes. */
  take(frame: Frame): Frame | undefined {
    if (frame.type !== FRAME.piece) return frame;
    const { body } = frame;
    const start = PIECE_HEADER_BYTES - HEADER_BYTES;
    if (body.length <= start) throw malformed();
    const serial = body.readUInt32BE(0);
    const entry = this.unfinished.get(serial) ?? { missing: body.readUInt16BE(6), pieces: [] };
    entry.missing -= body.length - start;
    if (entry.pieces.push(Buffer.from(body)) === 1) this.unfinished.set(serial, entry);
    if (entry.missing > 0 && entry.pieces.length < MAX_PIECES) return undefined;
    this.unfinished.delete(serial);
    if (entry.missing !== 0) throw malformed();
    entry.pieces.sort((a, b) => a.readUInt16BE(4) - b.readUInt16BE(4));
    return readFrames(Buffer.concat(entry.pieces.map((piece) => piece.subarray(start))))[0];
  }
}
