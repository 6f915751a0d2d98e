import { randomBelow } from '../crypto/random.ts';

const FIRST_BACKOFF_MS = 250;
const MOST_BACKOFF_MS = 8000;

/** The wait before a session or a link is opened again, given how many failures came before this one. */
export function backoffMs(earlierFailures: number): number {
  const most = Math.min(FIRST_BACKOFF_MS * 2 ** earlierFailures, MOST_BACKOFF_MS);
  return most / 2 + randomBelow(most / 2);
}
