// What a client asks for, in a stream or a datagram, sealed or not: Unix time(u32) ‖ address.
import { type Address, MAX_ADDRESS_BYTES, readAddress, writeAddress } from '../../net/address.ts';
import type { Parsed } from '../../net/gather.ts';
import { unixTime } from '../shadowsocks/timestamp.ts';

const TIME_BYTES = 4;
export const MAX_REQUEST_BYTES = TIME_BYTES + MAX_ADDRESS_BYTES;
const MAX_CLOCK_OFFSET_SECONDS = 60;

export interface Request {
  readonly target: Address;
  /** In a stream, an odd time says that datagrams follow. */
  readonly hasDatagrams: boolean;
}

export interface TimedRequest extends Request {
  /** By how many seconds the client's clock is ahead of ours. */
  readonly clockOffset: number;
}

/** Returns the offset after it. */
export function writeRequest({ target, hasDatagrams }: Request, out: Buffer, at: number): number {
  const now = unixTime();
  return writeAddress(target, out, out.writeUInt32BE(now % 2 === Number(hasDatagrams) ? now : now + 1, at));
}

/** Nothing if it is cut short or malformed. */
export function readRequest(bytes: Buffer): Parsed<TimedRequest> | undefined {
  try {
    const address = readAddress(bytes, TIME_BYTES);
    if (!address) return undefined;
    const time = bytes.readUInt32BE(0);
    const value = { target: address.value, hasDatagrams: time % 2 === 1, clockOffset: time - unixTime() };
    return { value, end: address.end };
  } catch {
    return undefined;
  }
}

/** Brook takes any time in the future, which would make a request replayable for ever. Parity adds up to a second. */
export function isTimely({ clockOffset }: TimedRequest): boolean {
  return clockOffset >= -MAX_CLOCK_OFFSET_SECONDS && clockOffset <= MAX_CLOCK_OFFSET_SECONDS + 1;
}
