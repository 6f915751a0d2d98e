// Decoy requests at random moments, so that a real one does not stand out. The caller's `send` makes one, which
// should be as long as a real request: see `padJson`.
import { randomInt } from 'node:crypto';
import { filler } from './responders.ts';

const LONGEST_TIMER_MS = 2 ** 31 - 1;
const STEPS = 2 ** 32;

export interface Schedule {
  /** The mean pause before a request. */
  readonly meanMs: number;
  /** How many decoys to send. Default: until `signal` aborts. */
  readonly count?: number;
  readonly signal?: AbortSignal;
  /** A decoy that fails is otherwise ignored. */
  readonly onError?: (error: unknown) => void;
}

/** Exponential, so that the time since the last request says nothing about the next. Ends early on `signal`. */
function pause({ meanMs, signal }: Schedule): Promise<void> {
  if (!(meanMs > 0)) throw new RangeError('meanMs must be above 0');
  const ms = Math.min(-meanMs * Math.log((randomInt(STEPS) + 1) / STEPS), LONGEST_TIMER_MS);
  return new Promise((resolve) => {
    const timer = setTimeout(end, signal?.aborted ? 0 : ms);
    function end(): void {
      clearTimeout(timer);
      signal?.removeEventListener('abort', end);
      resolve();
    }
    signal?.addEventListener('abort', end);
  });
}

/** Sends one decoy at a time. Resolves after `count` of them, or once `signal` aborts. */
export async function sendChaff(send: () => Promise<unknown>, schedule: Schedule): Promise<void> {
  const { count = Infinity, signal, onError } = schedule;
  for (let sent = 0; sent < count; sent++) {
    await pause(schedule);
    if (signal?.aborted) return;
    try {
      await send();
    } catch (error) {
      onError?.(error);
    }
  }
}

/**
 * Runs `real` at a random place among `count` decoys, and settles as it did once all are sent: to stop early would
 * give its place away. What must not wait, such as showing its result, belongs inside `real`.
 */
export async function amongChaff<T>(
  real: () => Promise<T>,
  send: () => Promise<unknown>,
  schedule: Schedule & { readonly count: number },
): Promise<T> {
  const before = randomInt(schedule.count + 1);
  await sendChaff(send, { ...schedule, count: before });
  if (schedule.count > 0) await pause(schedule);
  schedule.signal?.throwIfAborted();
  try {
    return await real();
  } finally {
    await sendChaff(send, { ...schedule, count: schedule.count - before });
  }
}

/** `fields` and a `padding` field, as JSON of exactly `bytes` bytes. A decoy's header takes some: deduct them. */
export function padJson(fields: object, bytes: number): string {
  const room = bytes - Buffer.byteLength(JSON.stringify({ ...fields, padding: '' }));
  if (!Number.isInteger(room) || room < 0) throw new RangeError(`the request does not fit in ${bytes} bytes`);
  return JSON.stringify({ ...fields, padding: filler(room) });
}
