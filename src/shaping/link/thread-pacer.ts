// Feeds a link's lane in the pacing thread: sealed chaff for every coming slot, and real packets that take its place.
import { core } from '../../net/core.ts';
import type { Outlet } from '../../net/packets.ts';
import { check } from '../../net/sockets/calls.ts';
import { meanSize, topRate } from '../shape.ts';
import type { Course, Pacer } from './pacer.ts';
import { msFor, sizeAt } from './pattern.ts';

interface LinkCalls {
  /** Returns an id, or a negative errno. */
  startPacingLink(fd: number, family: number, host: string, port: number, memory: Buffer, source: string): number;
  stopPacing(id: number): void;
}

const calls = core as LinkCalls;

/** The words of `Shared` in native/pace-link.c. The first three are pairs: for chaff, and for real packets. */
const WORD = { written: 0, taken: 2, places: 4, end: 9 };
const LENGTH_BYTES = 2;
/** The longest pause of the event loop that does not show. */
const CHAFF_AHEAD_MS = 250;
/** Real packets overtake chaff that was numbered before them, and it has to stay within the replay window of 1,024. */
const MOST_CHAFF = 448;
const LEAST_CHAFF = 4;
/** A sealed packet takes on nothing more, so few are made ahead. */
const REAL_AHEAD_MS = 10;
const MOST_REAL = 128;
const REFILL_MS = 2;

const placesFor = (count: number): number => 2 ** Math.ceil(Math.log2(count));

class Queue {
  private readonly words: Uint32Array;
  private readonly index: number;
  private readonly places: Buffer;
  private readonly stride: number;
  /** Unlike the shared count, this does not wrap. */
  written = 0;

  constructor(words: Uint32Array, index: number, places: Buffer, stride: number) {
    this.words = words;
    this.index = index;
    this.places = places;
    this.stride = stride;
  }

  get length(): number {
    return (this.written - Atomics.load(this.words, WORD.taken + this.index)) >>> 0;
  }

  push(packet: Buffer): void {
    const { places, stride } = this;
    packet.copy(places, places.writeUInt16BE(packet.length, (this.written++ % (places.length / stride)) * stride));
    Atomics.add(this.words, WORD.written + this.index, 1);
  }
}

export class ThreadPacer implements Pacer {
  readonly isOffLoop = true;
  private readonly course: Course;
  private readonly outlet: Outlet;
  private readonly chaff: Queue;
  private readonly real: Queue;
  private readonly chaffAhead: number;
  private readonly realAhead: number;
  private readonly id: number;
  private readonly stocking: NodeJS.Timeout;
  private refilling: NodeJS.Timeout | undefined;
  private soon: NodeJS.Immediate | undefined;
  /** The slot for which the next real packet is made. */
  private realSlot = 0;

  constructor(course: Course, outlet: Outlet) {
    this.course = course;
    this.outlet = outlet;
    const { direction } = course;
    const slotMs = msFor(direction, meanSize(direction));
    this.chaffAhead = Math.min(Math.max(Math.ceil(CHAFF_AHEAD_MS / slotMs), LEAST_CHAFF), MOST_CHAFF);
    this.realAhead = Math.min(Math.ceil(REAL_AHEAD_MS / slotMs), MOST_REAL);
    const [chaffPlaces, realPlaces] = [placesFor(this.chaffAhead), placesFor(this.realAhead)];
    const stride = LENGTH_BYTES + Math.max(...direction.sizes);
    const realAt = 4 * WORD.end + chaffPlaces * stride;
    const memory = Buffer.from(new SharedArrayBuffer(realAt + realPlaces * stride));
    const words = new Uint32Array(memory.buffer, 0, WORD.end);
    words.set([chaffPlaces, realPlaces, stride, topRate(direction), Math.round(1000 * course.delayMs)], WORD.places);
    this.chaff = new Queue(words, 0, memory.subarray(4 * WORD.end, realAt), stride);
    this.real = new Queue(words, 1, memory.subarray(realAt), stride);
    this.stock();
    this.packReal();

    const { fd, family, host, port, source } = outlet;
    this.id = check(calls.startPacingLink(fd, family, host, port, memory, source), 'startPacingLink');
    outlet.beforeClose.add(this.close);
    this.stocking = setInterval(() => this.stock(), Math.max((this.chaffAhead * slotMs) / 16, 1));
    this.wake();
  }

  get slot(): number {
    return this.course.firstSlot + this.chaff.written - this.chaff.length;
  }

  wake(): void {
    if (!this.refilling && this.outlet.beforeClose.has(this.close)) this.soon ??= setImmediate(this.refill);
  }

  readonly close = (): void => {
    if (!this.outlet.beforeClose.delete(this.close)) return;
    clearInterval(this.stocking);
    clearTimeout(this.refilling);
    clearImmediate(this.soon);
    calls.stopPacing(this.id);
  };

  private stock(): void {
    const { direction, packer, firstSlot } = this.course;
    for (let lacking = this.chaffAhead - this.chaff.length; lacking > 0; lacking--) {
      this.chaff.push(packer.pack(sizeAt(direction, firstSlot + this.chaff.written)));
    }
  }

  /** The thread sends a real packet in the next slot of its size. So one that is late costs a turn of the pattern. */
  private packReal(): void {
    const { direction, packer, outbox } = this.course;
    const { real, realAhead, slot } = this;
    if (real.length === 0) this.realSlot = slot;
    let made = real.length;
    while (!outbox.isEmpty && (made === 0 || (made < realAhead && this.realSlot - slot < realAhead))) {
      const packet = packer.packFrom(sizeAt(direction, this.realSlot++), outbox);
      if (!packet) continue;
      real.push(packet);
      made++;
    }
  }

  private readonly refill = (): void => {
    this.soon = undefined;
    this.packReal();
    // The thread never calls back, since waking the event loop is work that chaff would not cause.
    this.refilling = this.course.outbox.isEmpty ? undefined : setTimeout(this.refill, REFILL_MS);
  };
}
