// A lock between threads, in one word of shared memory: odd while it is held, and one more at each change of hands.

const SPINS = 2000;
/** Counted in naps, not by the clock, so that a process that was suspended does not take its own threads for dead. */
const MOST_NAPS = 2000;
const NAP_MS = 1;

/**
 * Returns what `unlock` needs. A lock is held for microseconds, so one that stays in the same hands for two seconds is
 * a dead thread's, and is taken over. What a lock guards must therefore be usable after every single write.
 */
export function lock(words: Int32Array, at: number): number {
  for (let last = 0, tries = 0; ; tries++) {
    const seen = Atomics.load(words, at);
    if (seen !== last) tries = 0;
    last = seen;
    if ((seen & 1) === 0 || tries >= SPINS + MOST_NAPS) {
      const ticket = (seen + 1) | 1;
      if (Atomics.compareExchange(words, at, seen, ticket) === seen) return ticket;
    } else if (tries >= SPINS) Atomics.wait(words, at, seen, NAP_MS);
  }
}

export function unlock(words: Int32Array, at: number, ticket: number): void {
  Atomics.compareExchange(words, at, ticket, ticket + 1);
}
