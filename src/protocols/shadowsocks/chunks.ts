// The body of a connection, in either edition and direction: { seal(length u16) ‖ seal(payload) }*.
import { LENGTH_BYTES, STATE, TAG_BYTES } from '../../crypto/ciphers.ts';
import { primitives } from '../../crypto/primitives.ts';
import type { Method } from './methods.ts';

export const CHUNK_OVERHEAD_BYTES = LENGTH_BYTES + 2 * TAG_BYTES;

export function maxPayload({ edition }: Method): number {
  return edition === 2022 ? 0xffff : 0x3fff;
}

/** Makes `state` take a payload next, for a length that came in a 2022 header. */
export function expectPayload(state: Buffer, length: number): void {
  state[STATE.awaitsPayload] = 1;
  state.writeUInt16BE(length, STATE.payloadLength);
}

// Nearly every read of a bulk transfer ends inside a chunk, so the buffers for those are reused.
const MAX_SPARE_BUFFERS = 32;
const spares: Record<number, Buffer[]> = { 16383: [], 65535: [] };
const progress = new Int32Array(new ArrayBuffer(128));

export class ChunkOpener {
  /** Set once a tag has failed. Nothing may be opened after that. */
  forged = false;
  private readonly state: Buffer;
  private readonly most: number;
  /** The start of a length or a payload whose end has not come. Absent at rest. */
  private partial: Buffer | undefined;
  private partialLength = 0;

  /** Without a method, a payload may have any length. */
  constructor(state: Buffer, method?: Method) {
    this.state = state;
    this.most = method ? maxPayload(method) : 0xffff;
  }

  get isBetweenChunks(): boolean {
    return !this.partial && this.state[STATE.awaitsPayload] === 0;
  }

  /** To the end of the length or the payload that comes next. */
  get missingBytes(): number {
    return this.nextPieceBytes() - (this.partial ? this.partialLength : 0);
  }

  /** Returns how many bytes it wrote to `out`, which needs room for `sealed` and one more payload. */
  open(sealed: Buffer, out: Buffer): number {
    let rest = sealed;
    let produced = 0;
    if (this.partial) {
      const whole = this.nextPieceBytes();
      const taken = sealed.copy(this.partial, this.partialLength, 0, whole - this.partialLength);
      this.partialLength += taken;
      if (this.partialLength < whole) return 0;
      produced = this.openWhole(this.partial.subarray(0, whole), out, 0);
      this.dropPartial();
      if (this.forged) return 0;
      rest = sealed.subarray(taken);
    }
    produced += this.openWhole(rest, out, produced);
    const consumed = progress[0] as number;
    if (consumed < rest.length && !this.forged) {
      this.partial = spares[this.most]?.pop() ?? Buffer.allocUnsafeSlow(this.most + TAG_BYTES);
      this.partialLength = rest.copy(this.partial, 0, consumed);
    }
    return produced;
  }

  dropPartial(): void {
    const spare = spares[this.most] as Buffer[];
    if (this.partial && spare.length < MAX_SPARE_BUFFERS) spare.push(this.partial);
    this.partial = undefined;
  }

  private nextPieceBytes(): number {
    const { state } = this;
    return (
      (state[STATE.awaitsPayload] ? state.readUInt16BE(STATE.payloadLength) & this.most : LENGTH_BYTES) + TAG_BYTES
    );
  }

  private openWhole(sealed: Buffer, out: Buffer, at: number): number {
    this.forged = primitives.openChunks(this.state, sealed, out, at, this.most, progress) === 0;
    return progress[1] as number;
  }
}
