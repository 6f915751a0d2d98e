// A TLS record is [type 1][version 2][length 2][body].
import { randomInt } from 'node:crypto';
import { serverNameIn } from '../../net/server-name.ts';
import type { SplitOptions } from './schema.ts';

const HEADER_BYTES = 5;
const MAX_BODY_BYTES = 16_384;
const [HANDSHAKE, CLIENT_HELLO] = [22, 1];

/** The length of the record that starts `bytes`, if it may be a ClientHello. Infinity while too few have come to tell. */
export function helloLength(bytes: Buffer): number | undefined {
  const [type = HANDSHAKE, major = 3, , , , message = CLIENT_HELLO] = bytes;
  if (type !== HANDSHAKE || major !== 3 || message !== CLIENT_HELLO) return undefined;
  if (bytes.length < HEADER_BYTES) return Infinity;
  const length = bytes.readUInt16BE(3);
  return length > 0 && length <= MAX_BODY_BYTES ? HEADER_BYTES + length : undefined;
}

/** Whether the record holds exactly one message. An encrypted record that starts like a hello does not. */
export function isWholeHello(record: Buffer): boolean {
  return record.length > 10 && record.readUIntBE(6, 3) === record.length - 9 && record[9] === 3;
}

function middleOfName(body: Buffer): number | undefined {
  const name = serverNameIn(body);
  return name && (name.start + name.end) >> 1;
}

export const between = ([least = 0, most = least]: readonly number[]): number => randomInt(least, most + 1);

function cutBySize(bytes: Buffer, size: readonly number[]): Buffer[] {
  const pieces: Buffer[] = [];
  for (let at = 0; at < bytes.length; at += (pieces.at(-1) as Buffer).length) {
    pieces.push(bytes.subarray(at, at + between(size)));
  }
  return pieces;
}

/** What to write, one after the other, in place of `record`. */
export function piecesOf(record: Buffer, { by, size }: SplitOptions): Buffer[] {
  const body = record.subarray(HEADER_BYTES);
  const whole = by === 'record' ? body : record;
  const cut = whole.length - body.length + (middleOfName(body) ?? body.length >> 1);
  const pieces = size ? cutBySize(whole, size) : [whole.subarray(0, cut), whole.subarray(cut)];
  return pieces
    .filter(({ length }) => length > 0)
    .map((piece) =>
      by === 'record'
        ? Buffer.concat([record.subarray(0, 3), Buffer.of(piece.length >> 8, piece.length & 0xff), piece])
        : piece,
    );
}
