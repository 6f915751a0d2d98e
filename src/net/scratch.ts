// Buffers that reads land in and codecs write to. Each is lent for one synchronous call, so the pool grows only to the
// depth of the deepest chain of layers, however many connections there are.

/** The most that one read delivers. */
export const MAX_READ_BYTES = 448 * 1024;
/** Room for one read, a chunk left over from the read before, and a codec's overhead. */
export const SCRATCH_BYTES = MAX_READ_BYTES + 80 * 1024;

const free: Buffer[] = [];
let poisoning = false;

export function borrowScratch(): Buffer {
  return free.pop() ?? Buffer.allocUnsafeSlow(SCRATCH_BYTES);
}

export function returnScratch(scratch: Buffer): void {
  free.push(poison(scratch));
}

/** Up to here a loop beats `Buffer.copy`, which makes a view first. */
const SHORT_BYTES = 256;

/** For keeping borrowed bytes. */
export function copyOf(bytes: Buffer, from = 0): Buffer {
  const copy = Buffer.allocUnsafe(bytes.length - from);
  if (copy.length > SHORT_BYTES) bytes.copy(copy, 0, from);
  else for (let at = 0; at < copy.length; at++) copy[at] = bytes[from + at] as number;
  return copy;
}

/** Marks the end of a loan. */
export function poison(lent: Buffer): Buffer {
  return poisoning ? lent.fill(0xdb) : lent;
}

/** For tests: overwrites every buffer when its loan ends, so that code which kept it without copying fails. */
export function enablePoisoning(): void {
  poisoning = true;
}
