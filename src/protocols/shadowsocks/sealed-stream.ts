import { primitives } from '../../crypto/primitives.ts';
import { NetError } from '../../net/errors.ts';
import { borrowScratch, MAX_READ_BYTES, returnScratch } from '../../net/scratch.ts';
import { Layer, type Stream } from '../../net/stream.ts';
import { CHUNK_OVERHEAD_BYTES, type ChunkOpener } from './chunks.ts';
import { forgery, type Opening } from './openings.ts';

/** What a thread needs in order to write a connection's chunks. */
export interface SendingHalf {
  readonly fd: number;
  readonly state: Buffer;
}

/** The plaintext of a Shadowsocks or Brook connection. They and their two ends differ only in their openings. */
export abstract class SealedStream extends Layer {
  private readonly maxPayload: number;
  /** Absent until the other end's opening has been read. */
  protected opener: ChunkOpener | undefined;
  /** Absent until our opening has been sent. */
  protected sealing: Buffer | undefined;
  private isHandedOver = false;

  constructor(inner: Stream, maxPayload: number) {
    super(inner);
    this.maxPayload = maxPayload;
  }

  override get writeOverhead(): number {
    return this.inner.writeOverhead + (this.sealing ? CHUNK_OVERHEAD_BYTES : this.openingOverhead());
  }

  /** Whether a plain socket of the native core lies directly below. */
  get canHandOver(): boolean {
    return this.inner.descriptor !== undefined;
  }

  /** Once the opening has been sent. A later write would use a nonce again, so it throws. */
  handOverSending(): SendingHalf | undefined {
    const fd = this.inner.descriptor;
    if (fd === undefined || !this.sealing || this.isHandedOver) return undefined;
    this.isHandedOver = true;
    return { fd, state: this.sealing };
  }

  override onData(sealed: Buffer): void {
    if (sealed.length <= MAX_READ_BYTES) this.open(sealed);
    else for (let at = 0; at < sealed.length; at += MAX_READ_BYTES) this.open(sealed.subarray(at, at + MAX_READ_BYTES));
  }

  private open(sealed: Buffer): void {
    const { opener } = this;
    if (!opener || this.closed) return;
    const plain = borrowScratch();
    try {
      this.deliver(plain.subarray(0, opener.open(sealed, plain)));
    } finally {
      returnScratch(plain);
    }
    if (opener.forged) this.abort(forgery());
  }

  override onEnd(): void {
    if (this.endsCleanly()) this.deliverEnd();
    else this.abort(new NetError('ECONNRESET', 'the connection ended in the middle of a chunk'));
  }

  protected endsCleanly(): boolean {
    return this.opener?.isBetweenChunks ?? true;
  }

  /** What the opening adds to the data that leaves with it. */
  protected abstract openingOverhead(): number;
  protected abstract writeOpening(data: Buffer, out: Buffer): Opening;

  protected override send(plain: Buffer): boolean {
    if (this.isHandedOver) throw new Error('a thread has the sending half of this stream');
    const out = borrowScratch();
    try {
      let taken = 0;
      let end = 0;
      if (!this.sealing) ({ state: this.sealing, taken, end } = this.writeOpening(plain, out));
      for (;;) {
        const part =
          taken === 0 && plain.length <= MAX_READ_BYTES ? plain : plain.subarray(taken, taken + MAX_READ_BYTES);
        end += primitives.sealChunks(this.sealing, part, out, end, this.maxPayload);
        taken += part.length;
        const wantsMore = this.inner.write(out.subarray(0, end));
        if (taken === plain.length) return wantsMore;
        end = 0;
      }
    } finally {
      returnScratch(out);
    }
  }

  protected override release(error: Error | undefined): void {
    this.opener?.dropPartial();
    super.release(error);
  }
}
