import { expect, test } from 'vitest';
import { memoryLog } from '../../test/helpers/net.ts';
import { guessHost } from './server-address.ts';

test.each([
  ['::', ['10.0.0.2', '2001:db8::2', '203.0.113.2'], '203.0.113.2', 'is a guess:'],
  ['::', ['10.0.0.2', '2001:db8::2'], '2001:db8::2', 'is a guess:'],
  ['0.0.0.0', ['2001:db8::2', '10.0.0.2'], '10.0.0.2', 'only this network'],
  ['::', ['fd00::2', '10.0.0.2'], '10.0.0.2', 'only this network'],
  ['::', [], '127.0.0.1', 'only this machine'],
  ['10.0.0.3', ['203.0.113.2'], '10.0.0.3', 'only this network'],
])('listening on %s with %j, the guess is %s', (bound, localHosts, host, warning) => {
  const log = memoryLog();
  expect(guessHost(bound, log, localHosts)).toBe(host);
  expect(log.lines).toEqual([{ level: 'warn', message: expect.stringContaining(warning), host }]);
});

test('a public address that the operator named is no guess', () => {
  const log = memoryLog();
  expect([guessHost('203.0.113.3', log, ['203.0.113.2']), log.lines]).toEqual(['203.0.113.3', []]);
});
