// Every header of the 2022 edition opens with: type(1) ‖ Unix time(u64).
export const FROM_CLIENT = 0;
export const FROM_SERVER = 1;
export const STAMP_BYTES = 9;
export const MAX_CLOCK_OFFSET_SECONDS = 30;
/** For how long one timestamp can be found valid, and so for how long a replay has to be known. */
export const STAMP_LIFE_MS = (2 * MAX_CLOCK_OFFSET_SECONDS + 1) * 1000;

export const unixTime = (): number => Math.floor(Date.now() / 1000);

export function writeU64(value: number, out: Buffer, at: number): number {
  out.writeUInt32BE(Math.floor(value / 2 ** 32), at);
  return out.writeUInt32BE(value % 2 ** 32, at + 4);
}

/** Inexact from 2^53 on. */
export function readU64(bytes: Buffer, at: number): number {
  return bytes.readUInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);
}

export function writeStamp(type: number, out: Buffer, at: number): number {
  out[at] = type;
  return writeU64(unixTime(), out, at + 1);
}

/** By how many seconds the sender's clock is ahead of ours. */
export function clockOffset(header: Buffer, at = 0): number {
  return readU64(header, at + 1) - unixTime();
}

export function isTimely(offset: number): boolean {
  return Math.abs(offset) <= MAX_CLOCK_OFFSET_SECONDS;
}
