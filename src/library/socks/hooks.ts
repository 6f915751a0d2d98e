// Calls the caller's code for one client, so that a hook that throws or hangs fails that client's request and no more.
import { codeOf, messageOf } from '../../base/errors.ts';
import { Cancellation } from '../../net/cancellation.ts';
import { libraryError, withCode } from '../errors.ts';
import type { Settings } from './options.ts';
import type { SocksClient } from './types.ts';

export function hookFailed(name: string, cause: unknown): Error {
  return libraryError('EEXTENSION', `the ${name} hook failed: ${messageOf(cause)}`, { cause });
}

/** Calls a listener, whose failure concerns nobody else. */
export function notify(listener: () => unknown, onFailure: (error: unknown) => void = () => {}): void {
  new Promise((resolve) => resolve(listener())).catch(onFailure);
}

interface Terms<T> {
  /** In place of the hooks' time limit and the client's leaving. */
  readonly until?: Cancellation;
  /** An error with a code is about the target, and chooses the reply. */
  readonly keepsCodes?: boolean;
  /** Frees a result that came too late. */
  readonly discard?: (late: T) => void;
}

export class Hooks {
  readonly settings: Settings;
  readonly client: SocksClient;
  /** Fires when the client's connection closes. */
  readonly gone = new Cancellation();

  constructor(settings: Settings, client: SocksClient) {
    this.settings = settings;
    this.client = client;
  }

  call<T>(name: string, hook: (signal: AbortSignal) => T | PromiseLike<T>, terms: Terms<T> = {}): Promise<T> {
    const { until = this.gone, keepsCodes, discard } = terms;
    if (until.reason) return Promise.reject(until.reason);
    const ms = this.settings.hookTimeoutMs;
    return new Promise((resolve, reject) => {
      const controller = new AbortController();
      const timer = terms.until
        ? undefined
        : setTimeout(() => giveUp(hookFailed(name, `no answer within ${ms} ms`)), ms);
      const unlink = until.onCancel(giveUp);
      function finish(): void {
        clearTimeout(timer);
        unlink();
      }
      function giveUp(reason: Error): void {
        finish();
        reject(reason);
        controller.abort(reason);
      }
      new Promise<T>((answer) => answer(hook(controller.signal)))
        .then((value) => {
          finish();
          if (controller.signal.aborted) discard?.(value);
          else resolve(value);
        })
        .catch((error) => {
          finish();
          reject(keepsCodes && codeOf(error) ? error : hookFailed(name, error));
        });
    });
  }

  report(error: unknown): void {
    const { onError } = this.settings;
    if (onError) notify(() => onError(withCode('EEXTENSION', error) as Error & { code: string }, this.client));
  }
}
