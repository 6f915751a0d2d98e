import type { Log } from './log.ts';

const QUIET_MS = 10_000;

/** For lines that a peer can cause at will: lets one through every ten seconds, and says how many it held back. */
export function throttled(write: Log['warn']): Log['warn'] {
  let lastAt = -Infinity;
  let held = 0;
  return (message, fields) => {
    const now = performance.now();
    if (now - lastAt < QUIET_MS) {
      held++;
      return;
    }
    write(message, held > 0 ? { ...fields, similar: held } : fields);
    lastAt = now;
    held = 0;
  };
}
