import { LoopPacer } from './loop-pacer.ts';
import type { Course, Pacer } from './pacer.ts';
import { ThreadPacer } from './thread-pacer.ts';

export function startPacer(course: Course): Pacer {
  const outlet = course.socket.outletTo?.(course.to);
  return outlet ? new ThreadPacer(course, outlet) : new LoopPacer(course);
}
