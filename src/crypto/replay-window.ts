export const WINDOW_PACKETS = 1024;
/** A window: one more than the highest number(a float) ‖ a ring with one bit for each number. Zeros are a new one. */
export const WINDOW_WORDS = 2 + WINDOW_PACKETS / 32;

/** Returns the bit as it was. */
function mark(words: Int32Array, at: number, packet: number, value: 0 | 1): number {
  const wordAt = at + 2 + ((packet % WINDOW_PACKETS) >> 5);
  const shift = packet % 32;
  const word = words[wordAt] as number;
  words[wordAt] = (word & ~(1 << shift)) | (value << shift);
  return (word >> shift) & 1;
}

/** As `ReplayWindow.accept`, for the window that starts at the even word `at`. Both arrays view the same memory. */
export function acceptPacket(words: Int32Array, floats: Float64Array, at: number, packet: number): boolean {
  const highest = (floats[at / 2] as number) - 1;
  if (!Number.isSafeInteger(packet) || packet <= highest - WINDOW_PACKETS) return false;
  if (packet > highest) floats[at / 2] = packet + 1;
  for (let skipped = Math.max(highest, packet - WINDOW_PACKETS) + 1; skipped <= packet; skipped++) {
    mark(words, at, skipped, 0);
  }
  return mark(words, at, packet, 1) === 0;
}

/** Lets each packet number through once, in any order, as long as it is within `WINDOW_PACKETS` of the highest. */
export class ReplayWindow {
  private readonly words = new Int32Array(WINDOW_WORDS);
  private readonly floats = new Float64Array(this.words.buffer);

  accept(packet: number): boolean {
    return acceptPacket(this.words, this.floats, 0, packet);
  }
}
