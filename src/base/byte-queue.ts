const LEAST_BLOCK_BYTES = 2048;

/** Copies of bytes, packed so that many small pieces take no more memory than one large one. */
export class ByteQueue {
  size = 0;
  /** The memory that it keeps alive: a block stays until its last byte has gone. */
  heldBytes = 0;
  private blocks: Buffer[] = [];
  /** In the first block, and in the last. */
  private start = 0;
  private end = 0;

  push(bytes: Buffer): void {
    const last = this.blocks.at(-1);
    const fitted = last ? bytes.copy(last, this.end) : 0;
    this.end += fitted;
    this.size += bytes.length;
    if (fitted === bytes.length) return;
    const block = Buffer.allocUnsafe(Math.max(bytes.length - fitted, LEAST_BLOCK_BYTES));
    this.end = bytes.copy(block, 0, fitted);
    this.blocks.push(block);
    this.heldBytes += block.length;
  }

  /** The first bytes that lie together, `most` of them at most. The queue must not be empty. */
  shift(most = Infinity): Buffer {
    const first = this.blocks[0] as Buffer;
    const piece = first.subarray(this.start, this.start + Math.min(most, this.size));
    this.start += piece.length;
    this.size -= piece.length;
    if (this.start === first.length || this.size === 0) {
      this.blocks.shift();
      this.heldBytes -= first.length;
      this.start = 0;
    }
    return piece;
  }

  clear(): void {
    this.blocks = [];
    this.size = 0;
    this.heldBytes = 0;
    this.start = 0;
  }

  /** Returns the offset after what was moved. */
  moveTo(out: Buffer, at: number, most: number): number {
    const end = at + Math.min(most, this.size);
    for (let to = at; to < end; ) to += this.shift(end - to).copy(out, to);
    return end;
  }
}
