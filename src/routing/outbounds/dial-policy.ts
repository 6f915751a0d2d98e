import { Deadlines } from '../../base/deadlines.ts';
import { codeOf } from '../../base/errors.ts';
import { parseDuration } from '../../base/units.ts';
import { type Cancellation, SharedTimeout } from '../../net/cancellation.ts';
import type { Dialer } from '../../net/dialer.ts';
import { LateDialError, ResendingStream } from '../../net/resending.ts';
import type { Stream } from '../../net/stream.ts';
import type { DialPolicyOptions } from './schema.ts';

type Connect = Dialer['connect'];

/** Trying again cannot change these. */
const FINAL_CODES = ['EBLOCKED', 'EUNSUPPORTED'];

function sleep(ms: number, cancellation: Cancellation | undefined): Promise<void> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      unlink?.();
      resolve();
    }, ms);
    const unlink = cancellation?.onCancel((reason) => {
      clearTimeout(timer);
      reject(reason);
    });
  });
}

function withAttempts(connect: Connect, attempts: number, intervalMs: number): Connect {
  return async (target, options) => {
    let left = attempts;
    let nextAt = 0;
    async function dial(cancellation: Cancellation | undefined): Promise<Stream> {
      for (;;) {
        const pauseMs = nextAt - performance.now();
        if (pauseMs > 0) await sleep(pauseMs, cancellation);
        nextAt = performance.now() + intervalMs;
        left--;
        try {
          return await connect(target, { ...options, cancellation });
        } catch (error) {
          if (left === 0 || cancellation?.reason || FINAL_CODES.includes(codeOf(error) ?? '')) throw error;
        }
      }
    }
    return new ResendingStream(await dial(options.cancellation), {
      wants: (error) => left > 0 && error instanceof LateDialError,
      redial: dial,
    });
  };
}

function withResending(connect: Connect, times: number, patience: Deadlines): Connect {
  return async (target, options) => {
    let left = times;
    return new ResendingStream(await connect(target, options), {
      patience,
      wants: (error) => left > 0 && !(error instanceof LateDialError),
      redial(cancellation) {
        left--;
        return connect(target, { ...options, cancellation });
      },
    });
  };
}

/** On the path of every connection, so it stays cheap when `options` is empty. */
export function withDialPolicy(dialer: Dialer, options: DialPolicyOptions): Dialer {
  const { attempts = 1, interval = '1s', resend } = options;
  const timeout = new SharedTimeout(parseDuration(options.timeout ?? '30s'));
  let connect: Connect = (target, { cancellation, permits, asker, sendsAtOnce }) =>
    timeout.run(cancellation, (own) => dialer.connect(target, { cancellation: own, permits, asker, sendsAtOnce }));
  if (attempts > 1) connect = withAttempts(connect, attempts, parseDuration(interval));
  if (resend !== undefined) connect = withResending(connect, attempts, new Deadlines(parseDuration(resend)));
  return { connect, openPackets: dialer.openPackets?.bind(dialer), bind: dialer.bind?.bind(dialer) };
}
