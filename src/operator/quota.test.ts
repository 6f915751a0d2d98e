import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DAY_MS } from './model.ts';
import { windowStart } from './quota.ts';

const startOf = (limit, today) =>
  new Date(windowStart({ bytes: 1, ...limit }, Date.parse(`${today}T12:00Z`)) * DAY_MS).toISOString().slice(0, 10);

test.each([
  [{ period: 'rolling' }, '2027-03-30', '2027-03-01'],
  [{ period: 'total' }, '2027-03-30', '1970-01-01'],
  [{ period: 'monthly', day: 15 }, '2027-01-14', '2026-12-15'],
  [{ period: 'monthly', day: 15 }, '2027-01-15', '2027-01-15'],
  [{ period: 'monthly', day: 31 }, '2027-02-28', '2027-02-28'],
  [{ period: 'monthly', day: 31 }, '2028-02-28', '2028-01-31'],
  [{ period: 'monthly', day: 31 }, '2027-03-30', '2027-02-28'],
])('%j on %s counts from %s', (limit, today, first) => {
  expect(startOf(limit, today)).toBe(first);
});

test('a month holds today, and 31 days at most', () => {
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 31 }), fc.integer({ min: 100, max: 40_000 }), (day, today) => {
      const age = today - windowStart({ bytes: 1, period: 'monthly', day }, today * DAY_MS);
      expect(age >= 0 && age < 31).toBe(true);
    }),
  );
});
