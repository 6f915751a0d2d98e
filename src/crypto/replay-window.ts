export const WINDOW_PACKETS = 1024;

/** Lets each packet number through once, in any order, as long as it is within `WINDOW_PACKETS` of the highest. */
export class ReplayWindow {
  /** A ring with one bit for each number. */
  private readonly seen = new Uint8Array(WINDOW_PACKETS / 8);
  private highest = -1;

  accept(packet: number): boolean {
    if (!Number.isSafeInteger(packet) || packet <= this.highest - WINDOW_PACKETS) return false;
    for (let skipped = Math.max(this.highest, packet - WINDOW_PACKETS) + 1; skipped <= packet; skipped++) {
      this.mark(skipped, 0);
    }
    this.highest = Math.max(this.highest, packet);
    return this.mark(packet, 1) === 0;
  }

  /** Returns the bit as it was. */
  private mark(packet: number, value: 0 | 1): number {
    const at = (packet % WINDOW_PACKETS) >> 3;
    const shift = packet % 8;
    const byte = this.seen[at] as number;
    this.seen[at] = (byte & ~(1 << shift)) | (value << shift);
    return (byte >> shift) & 1;
  }
}
