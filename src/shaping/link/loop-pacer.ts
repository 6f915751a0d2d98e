// Paces a link from a timer. Sizes and volume are exact, but the event loop's delays show in the timing.
import type { Course, Pacer } from './pacer.ts';
import { msFor, sizeAt } from './pattern.ts';

/** Slots that the event loop made us miss by more than this are skipped. */
const MOST_LATENESS_MS = 20;

export class LoopPacer implements Pacer {
  readonly isOffLoop = false;
  slot: number;
  private readonly course: Course;
  private due: number;
  private timer: NodeJS.Timeout;
  private closed = false;

  constructor(course: Course) {
    this.course = course;
    this.slot = course.firstSlot;
    this.due = performance.now() + course.delayMs;
    this.timer = setTimeout(this.tick, course.delayMs);
  }

  wake(): void {}

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
  }

  private readonly tick = (): void => {
    const { socket, to, direction, packer, outbox } = this.course;
    const now = performance.now();
    if (now - this.due > MOST_LATENESS_MS) this.due = now;
    while (this.due <= now && !this.closed) {
      const size = sizeAt(direction, this.slot++);
      this.due += msFor(direction, size);
      socket.send(packer.packFrom(size, outbox) ?? packer.pack(size), to);
    }
    if (!this.closed) this.timer = setTimeout(this.tick, Math.max(this.due - performance.now(), 1));
  };
}
