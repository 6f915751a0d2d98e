import { NetError } from './errors.ts';

/** What `AbortController` does, without its microseconds: one of these is made for every connection. */
export class Cancellation {
  reason: Error | undefined;
  private listeners: ((reason: Error) => void)[] = [];

  cancel(reason: Error = new NetError('ECANCELED', 'cancelled')): void {
    if (this.reason) return;
    this.reason = reason;
    for (const listener of this.listeners.splice(0)) listener(reason);
  }

  /** Calls `listener` on cancellation, at once if that has happened. Returns the way to stop listening. */
  onCancel(listener: (reason: Error) => void): () => void {
    if (this.reason) listener(this.reason);
    else this.listeners.push(listener);
    return () => {
      this.listeners = this.listeners.filter((other) => other !== listener);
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
  const timer = setTimeout(() => own.cancel(new NetError('ETIMEDOUT', `no answer within ${ms} ms`)), ms);
  try {
    return await task(own);
  } finally {
    clearTimeout(timer);
    unlink?.();
  }
}
