import { onTestFinished, vi } from 'vitest';

/** Stops `performance.now`, and leaves timers alone. Returns the way to move it on by some milliseconds. */
export function stoppedClock() {
  let now = Math.ceil(performance.now());
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => now);
  onTestFinished(() => spy.mockRestore());
  return (ms) => {
    now += ms;
  };
}
