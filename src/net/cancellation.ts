import { Deadlines, Waiter } from '../base/deadlines.ts';
import { NetError } from './errors.ts';

type Listener = (reason: Error) => void;

/** What `AbortController` does, without its microseconds: one of these is made for every connection. */
export class Cancellation {
  reason: Error | undefined;
  private listeners: Listener[] | undefined;

  cancel(reason: Error = new NetError('ECANCELED', 'cancelled')): void {
    if (this.reason) return;
    this.reason = reason;
    for (const listener of this.listeners?.splice(0) ?? []) listener(reason);
  }

  /** Calls `listener` on cancellation, at once if that has happened. Returns the way to stop listening. */
  onCancel(listener: Listener): () => void {
    if (this.reason) listener(this.reason);
    else if (this.listeners) this.listeners.push(listener);
    else this.listeners = [listener];
    return () => {
      const { listeners = [] } = this;
      const at = listeners.indexOf(listener);
      if (at === listeners.length - 1) listeners.pop();
      else if (at >= 0) listeners.splice(at, 1);
    };
  }
}

/** Runs `task` with a cancellation that follows `parent` and also fires, with ETIMEDOUT, after `ms`. */
export async function withTimeout<T>(
  ms: number,
  parent: Cancellation | undefined,
  task: (cancellation: Cancellation) => Promise<T>,
): Promise<T> {
  const own = new Cancellation();
  const unlink = parent?.onCancel((reason) => own.cancel(reason));
  const timer = setTimeout(() => own.cancel(timedOut(ms)), ms);
  try {
    return await task(own);
  } finally {
    clearTimeout(timer);
    unlink?.();
  }
}

function timedOut(ms: number): NetError {
  return new NetError('ETIMEDOUT', `no answer within ${ms} ms`);
}

class Timed extends Waiter {
  readonly cancellation = new Cancellation();
  private readonly ms: number;

  constructor(ms: number) {
    super();
    this.ms = ms;
  }

  onDeadline(): void {
    this.cancellation.cancel(timedOut(this.ms));
  }
}

/** `withTimeout` for what happens once for every connection: all the tasks share one timer. */
export class SharedTimeout {
  private readonly ms: number;
  private readonly deadlines: Deadlines;

  constructor(ms: number) {
    this.ms = ms;
    this.deadlines = new Deadlines(ms);
  }

  /** `task` must not throw, but reject. */
  run<T>(parent: Cancellation | undefined, task: (cancellation: Cancellation) => Promise<T>): Promise<T> {
    const timed = new Timed(this.ms);
    this.deadlines.push(timed);
    const unlink = parent?.onCancel((reason) => timed.cancellation.cancel(reason));
    const finish = (): void => {
      this.deadlines.remove(timed);
      unlink?.();
    };
    const result = task(timed.cancellation);
    result.then(finish, finish);
    return result;
  }
}
