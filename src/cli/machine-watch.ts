// Faults of the machine that show everywhere at once, and that no single part could name.
import { hasDescriptors } from '../base/descriptors.ts';
import type { Log } from '../base/log.ts';

const CHECK_MS = 1000;
const FEW_DESCRIPTORS = 4;
/** Where peers with a timestamp in their protocol begin to be refused. */
const JUMP_MS = 30_000;

/** Returns the way to stop. */
export function watchMachine(log: Log): () => void {
  const clockOffset = (): number => Date.now() - performance.now();
  let offset = clockOffset();
  let isShort = false;
  const timer = setInterval(() => {
    const jump = clockOffset() - offset;
    offset += jump;
    const seconds = Math.round(jump / 1000);
    if (Math.abs(jump) >= JUMP_MS) log.warn('the clock has jumped, or the machine has slept', { seconds });

    if (isShort !== hasDescriptors(FEW_DESCRIPTORS)) return;
    isShort = !isShort;
    if (isShort) log.error('no file descriptors are left, so new connections fail: raise the limit on open files');
    else log.info('file descriptors are free again');
  }, CHECK_MS).unref();
  return () => clearInterval(timer);
}
