import { codeOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';

const MOST_FRAMES = 6;

/** Node would print the message and every property, and those may hold a destination, a link or a piece of a config. */
export function logCrash(log: Log, thrown: unknown): void {
  const error = thrown instanceof Error ? thrown : undefined;
  const { stack = '', message = '' } = error ?? {};
  // A message may have lines that look like frames.
  const frames = stack.replace(message, '').match(/(?<=^ {4}at ).*/gm) ?? [];
  log.error('winnow has met a fault of its own, and ends', {
    error: error?.name ?? typeof thrown,
    code: codeOf(error),
    at: frames.slice(0, MOST_FRAMES).join(' < '),
  });
}

export function endOnCrash(log: Log): void {
  process.once('uncaughtException', (thrown) => {
    logCrash(log, thrown);
    process.exit(1);
  });
}
