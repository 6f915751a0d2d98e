// What waits for a slot. Frames leave in the order in which they came, since QUIC takes reordering for loss.
import { type Direction, topRate } from '../shape.ts';
import { PIECE_HEADER_BYTES, writePiece } from './frames.ts';

const QUEUE_MS = 200;
const LEAST_QUEUE_BYTES = 16 * 1024;
const MOST_QUEUE_BYTES = 1024 * 1024;
const MAX_FRAMES = 8192;
const MAX_CONTROLS = 4;
/** A shorter first piece would gain little, and expose its frame to the loss of a second packet. */
const LEAST_PIECE_BYTES = 32;

export class Outbox {
  private readonly mostBytes: number;
  private readonly largestRoom: number;
  private readonly frames: Buffer[] = [];
  private readonly controls: Buffer[] = [];
  private bytes = 0;
  /** How much of the first frame has left in pieces. */
  private offset = 0;
  private serial = 0;

  /** `overhead` is what sealing adds to a packet. */
  constructor(direction: Direction, overhead: number) {
    this.mostBytes = Math.min(Math.max((topRate(direction) * QUEUE_MS) / 1000, LEAST_QUEUE_BYTES), MOST_QUEUE_BYTES);
    this.largestRoom = Math.max(...direction.sizes) - overhead;
  }

  get isEmpty(): boolean {
    return this.frames.length + this.controls.length === 0;
  }

  /** False when it is full. */
  push(frame: Buffer): boolean {
    if (this.bytes >= this.mostBytes || this.frames.length >= MAX_FRAMES) return false;
    this.frames.push(frame);
    this.bytes += frame.length;
    return true;
  }

  /** For a short frame that goes before all others, and is sent again if it is lost. */
  pushControl(frame: Buffer): void {
    if (this.controls.some((waiting) => waiting.equals(frame))) return;
    if (this.controls.push(frame) > MAX_CONTROLS) this.controls.shift();
  }

  /** Writes what one slot takes, and returns its length. */
  fill(room: Buffer): number {
    const { frames } = this;
    let at = 0;
    for (const control of this.controls.splice(0)) at += control.copy(room, at);
    for (let frame = frames[0]; frame; frame = frames[0]) {
      const left = room.length - at;
      if (this.offset === 0 && frame.length <= left) at += frame.copy(room, at);
      else {
        // A frame waits for a slot that fits it whole, unless there is none or it would hold up others.
        const mayWait = this.offset === 0 && frames.length === 1 && frame.length <= this.largestRoom;
        if (mayWait || left < PIECE_HEADER_BYTES + LEAST_PIECE_BYTES) break;
        const length = Math.min(left - PIECE_HEADER_BYTES, frame.length - this.offset);
        at += writePiece(this.serial, frame, this.offset, length, room.subarray(at));
        this.offset += length;
        if (this.offset < frame.length) break;
        this.offset = 0;
        this.serial = (this.serial + 1) >>> 0;
      }
      frames.shift();
      this.bytes -= frame.length;
    }
    return at;
  }
}
