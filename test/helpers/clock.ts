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

/** Lets `Date.now` run on, and leaves timers alone. Returns the way to move it by some milliseconds. */
export function movableDate() {
  const real = Date.now;
  let offset = 0;
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => real() + offset);
  onTestFinished(() => spy.mockRestore());
  return (ms) => {
    offset += ms;
  };
}
