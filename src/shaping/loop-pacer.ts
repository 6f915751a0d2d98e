// Paces from a timer. Sizes and volume are as exact as with the thread, but the event loop's delays show in the timing.
import type { Stream } from '../net/stream.ts';
import { Ladder } from './ladder.ts';
import type { Source } from './outbox.ts';
import { LoopSender } from './sender.ts';
import type { Direction, Shape } from './shape.ts';

/** Slots that the event loop made us miss by more than this are skipped. */
const MOST_LATENESS_MS = 20;

export class LoopPacer extends LoopSender {
  private readonly sizes: readonly number[];
  private readonly epochMs: number;
  private readonly ladder: Ladder | undefined;
  private rate: number;
  private wantedRate: number;
  private position = 0;
  private due: number;
  private nextEpoch: number;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(wire: Stream, source: Source, shape: Shape, direction: Direction, firstDelayMs: number) {
    super(wire, source);
    this.sizes = direction.sizes;
    this.epochMs = shape.epochMs;
    this.ladder = shape.mode === 'adaptive' ? new Ladder(shape, direction) : undefined;
    this.rate = direction.rates[0] as number;
    this.wantedRate = this.rate;
    this.due = performance.now() + firstDelayMs;
    this.nextEpoch = this.due + shape.epochMs;
    this.timer = setTimeout(this.tick, firstDelayMs);
  }

  wake(): void {}

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
  }

  private readonly tick = (): void => {
    const now = performance.now();
    if (now - this.due > MOST_LATENESS_MS) this.due = now;
    let sent = 0;
    while (this.due <= now && !this.closed) sent += this.serveSlot();
    if (this.closed) return;
    if (this.ladder) this.wantedRate = this.ladder.choose(now, this.rate, sent, this.source.backlog);
    this.timer = setTimeout(this.tick, Math.max(this.due - performance.now(), 1));
  };

  private serveSlot(): number {
    if (this.due >= this.nextEpoch) {
      this.nextEpoch += (Math.floor((this.due - this.nextEpoch) / this.epochMs) + 1) * this.epochMs;
      this.rate = this.wantedRate;
    }
    const size = this.sizes[this.position] as number;
    this.due += (1000 * size) / this.rate;
    if (this.isBlocked) return 0;
    this.position = (this.position + 1) % this.sizes.length;
    return this.sendCell(size);
  }
}
