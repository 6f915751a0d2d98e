// Cells hold the frames of a session, cut anywhere: real length(u16) ‖ padding length(u16) ‖ real bytes ‖ zeros.
export const CELL_HEADER_BYTES = 4;

/** The real bytes lie after the header's place already. Returns the cell. */
export function finishCell(out: Buffer, real: number, padding: number): Buffer {
  const end = out.writeUInt16BE(padding, out.writeUInt16BE(real, 0)) + real + padding;
  return out.fill(0, end - padding, end).subarray(0, end);
}

export class CellReader {
  private header = 0;
  private headerBytes = 0;
  private real = 0;
  private padding = 0;

  /** Copies the real bytes to `out`, which is as long as `bytes`, and returns their number. */
  read(bytes: Buffer, out: Buffer): number {
    let length = 0;
    for (let at = 0; at < bytes.length; ) {
      if (this.real > 0) {
        const taken = bytes.copy(out, length, at, at + this.real);
        this.real -= taken;
        length += taken;
        at += taken;
      } else if (this.padding > 0) {
        const skipped = Math.min(this.padding, bytes.length - at);
        this.padding -= skipped;
        at += skipped;
      } else {
        this.header = (this.header << 8) | (bytes[at++] as number);
        if (++this.headerBytes < CELL_HEADER_BYTES) continue;
        this.headerBytes = 0;
        this.real = this.header >>> 16;
        this.padding = this.header & 0xffff;
      }
    }
    return length;
  }
}
