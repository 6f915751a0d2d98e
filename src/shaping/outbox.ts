// Decides whose bytes leave next. Frames are made only when a sender has room for them, so nothing queues behind a download.

import { ByteQueue } from '../base/byte-queue.ts';
import { Chain, Link } from '../base/chain.ts';
import { broken, FRAME_HEADER_BYTES } from './frames.ts';

/** What one stream may send before the next has its turn. */
const TURN_BYTES = 8192;
/** A peer that makes us answer, and does not read, is cut off here. */
const MAX_CONTROL_BYTES = 512 * 1024;
const MAX_DATAGRAM_QUEUE_BYTES = 256 * 1024;

/** What senders take their bytes from. */
export interface Source {
  /** Bytes that could leave now. */
  readonly backlog: number;
  /** Writes `most` bytes at most, and returns the offset after them. */
  fill(out: Buffer, at: number, most: number): number;
}

export abstract class Talker extends Link {
  /** Payload that could leave now. An end counts as 1. */
  abstract readonly ready: number;
  /** Writes one frame with `most` bytes of payload at most, or queues a whole one in `spill`. Returns the new offset. */
  abstract speak(out: Buffer, at: number, most: number, spill: ByteQueue): number;
}

/** All of a session's datagrams take one turn together. */
class Datagrams extends Talker {
  ready = 0;
  readonly frames: Buffer[] = [];

  speak(_out: Buffer, at: number, _most: number, spill: ByteQueue): number {
    for (let spent = 0; spent < TURN_BYTES && this.frames.length > 0; ) {
      const frame = this.frames.shift() as Buffer;
      spill.push(frame);
      spent += frame.length;
      this.ready -= frame.length;
    }
    return at;
  }
}

export class Outbox implements Source {
  /** Called when there is something new to send. */
  onWork: () => void = () => {};
  /** Bytes that senders have taken, ever. */
  taken = 0;
  /** Whole frames, which go before all else. */
  private readonly urgent = new ByteQueue();
  private readonly datagrams = new Datagrams();
  /** Those that have just woken get every other turn, so that a keystroke does not wait for a round of downloads. */
  private readonly woken = new Chain<Talker>();
  private readonly busy = new Chain<Talker>();
  private lastWasWoken = false;

  get backlog(): number {
    let bytes = this.urgent.size;
    for (const chain of [this.woken, this.busy]) {
      for (let talker = chain.first; talker; talker = talker.next as Talker | undefined) bytes += talker.ready;
    }
    return bytes;
  }

  sendControl(frame: Buffer): void {
    if (this.urgent.size > MAX_CONTROL_BYTES) throw broken('does not read its answers');
    this.urgent.push(frame);
    this.onWork();
  }

  /** False if it was dropped. */
  sendDatagram(frame: Buffer): boolean {
    const { datagrams } = this;
    if (datagrams.ready + frame.length > MAX_DATAGRAM_QUEUE_BYTES) return false;
    datagrams.frames.push(frame);
    datagrams.ready += frame.length;
    this.wake(datagrams);
    return true;
  }

  wake(talker: Talker): void {
    if (talker.ready === 0) return;
    if (!talker.chain) this.woken.push(talker);
    this.onWork();
  }

  fill(out: Buffer, start: number, most: number): number {
    const end = start + most;
    for (let at = start; ; ) {
      at = this.urgent.moveTo(out, at, end - at);
      const talker = (this.lastWasWoken ? undefined : this.woken.first) ?? this.busy.first ?? this.woken.first;
      if (!talker || end - at <= FRAME_HEADER_BYTES) {
        this.taken += at - start;
        return at;
      }
      this.lastWasWoken = talker.chain === this.woken;
      this.busy.push(talker);
      if (talker.ready > 0)
        at = talker.speak(out, at, Math.min(end - at - FRAME_HEADER_BYTES, TURN_BYTES), this.urgent);
      if (talker.ready === 0) this.busy.remove(talker);
    }
  }
}
