// DNS messages as bytes. Records are stepped over and never rewritten, so every type passes unharmed.
// Message: id(2) ‖ flags(2) ‖ four counts(8) ‖ question ‖ records. Question: name ‖ type(2) ‖ class(2).
// Record: name ‖ type(2) ‖ class(2) ‖ ttl(4) ‖ length(2) ‖ data. Over a stream, length(2) precedes each message.
import { NetError } from '../../net/errors.ts';
import type { Parsed } from '../../net/gather.ts';

export const HEADER_BYTES = 12;
export const MAX_FRAME_BYTES = 2 + 0xffff;
const MAX_NAME_BYTES = 255;
const MAX_LABEL_BYTES = 63;
const POINTER = 0xc0;

export const IS_REPLY = 0x8000;
export const TRUNCATED = 0x0200;

export const TYPE = { A: 1, SOA: 6, AAAA: 28, OPT: 41, SVCB: 64, HTTPS: 65, IXFR: 251, AXFR: 252, ANY: 255 } as const;
export const RCODE = {
  ok: 0,
  malformed: 1,
  failed: 2,
  noSuchName: 3,
  unsupported: 4,
  refused: 5,
  badVersion: 16,
} as const;

/** The offset after the question, or nothing unless there is exactly one. */
function questionEnd(message: Buffer): number | undefined {
  if (message.length < HEADER_BYTES || message.readUInt16BE(4) !== 1) return undefined;
  let at = HEADER_BYTES;
  for (let length = message[at]; length; length = message[at]) {
    if (length > MAX_LABEL_BYTES) return undefined;
    at += 1 + length;
  }
  return at - HEADER_BYTES < MAX_NAME_BYTES && at + 5 <= message.length ? at + 5 : undefined;
}

/** The question's bytes as Latin-1 text, with the name in lower case. */
export function questionOf(message: Buffer): string | undefined {
  const end = questionEnd(message);
  if (end === undefined) return undefined;
  const name = message.toString('latin1', HEADER_BYTES, end - 4).replace(/[A-Z]/g, (letter) => letter.toLowerCase());
  return name + message.toString('latin1', end - 4, end);
}

export function isReplyTo(query: Buffer, reply: Buffer): boolean {
  const question = questionOf(reply);
  if (question === undefined || question !== questionOf(query)) return false;
  return reply.readUInt16BE(0) === query.readUInt16BE(0) && (reply.readUInt16BE(2) & IS_REPLY) !== 0;
}

export interface RecordPlace {
  readonly type: number;
  readonly ttlAt: number;
  readonly end: number;
}

/** Where the records of all three sections lie. Nothing if the message is malformed. */
export function recordsIn(message: Buffer): RecordPlace[] | undefined {
  let at = questionEnd(message);
  if (at === undefined) return undefined;
  const records: RecordPlace[] = [];
  for (let left = message.readUInt16BE(6) + message.readUInt16BE(8) + message.readUInt16BE(10); left > 0; left--) {
    while (message[at] && (message[at] as number) < POINTER) at += 1 + (message[at] as number);
    at += message[at] ? 2 : 1;
    if (at + 10 > message.length) return undefined;
    const end: number = at + 10 + message.readUInt16BE(at + 8);
    if (end > message.length) return undefined;
    records.push({ type: message.readUInt16BE(at), ttlAt: at + 4, end });
    at = end;
  }
  return records;
}

/** A server's failure is thrown, so that the next one is asked. "No such name" is an answer. */
export function requireAnswer(rcode: number): void {
  if (rcode === RCODE.ok || rcode === RCODE.noSuchName) return;
  throw new NetError('ENOTFOUND', `the name server failed with response code ${rcode}`);
}

export function withId(message: Buffer, id: number): Buffer {
  const copy = Buffer.from(message);
  copy.writeUInt16BE(id, 0);
  return copy;
}

export function framed(message: Buffer): Buffer {
  return Buffer.concat([Buffer.of(message.length >> 8, message.length & 0xff), message]);
}

export function readFrame(bytes: Buffer): Parsed<Buffer> | undefined {
  const end = bytes.length < 2 ? Infinity : 2 + bytes.readUInt16BE(0);
  return bytes.length < end ? undefined : { value: Buffer.from(bytes.subarray(2, end)), end };
}
