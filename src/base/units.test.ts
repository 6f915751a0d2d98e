import { expect, test } from 'vitest';
import { parseDuration, parseRate, parseSize } from './units.ts';

test.each([
  [parseDuration, 's'],
  [parseSize, 'kB'],
  [parseRate, 'mbit'],
])('an amount too large for a number is refused, and does not become infinite (%#)', (parse, unit) => {
  expect(() => parse(`${'9'.repeat(400)}${unit}`)).toThrow('is too large');
});
