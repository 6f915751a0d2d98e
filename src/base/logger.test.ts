import { Writable } from 'node:stream';
import { afterEach, expect, test, vi } from 'vitest';
import { createLogger } from './logger.ts';

afterEach(() => vi.unstubAllEnvs());

function sink(isTTY = false) {
  const lines = [];
  const write = (chunk, _encoding, done) => {
    lines.push(String(chunk).replace(/^\d{4}-\S+Z /, ''));
    done();
  };
  return Object.assign(new Writable({ write }), { lines, isTTY });
}

test('writes the chosen level and those more severe', () => {
  const stream = sink();
  const log = createLogger('warn', stream);
  for (const level of ['debug', 'info', 'warn', 'error']) log[level]('seen', { at: '[::1]:80', n: 0, no: undefined });
  expect(stream.lines).toEqual(['warn seen at=[::1]:80 n=0\n', 'error seen at=[::1]:80 n=0\n']);
});

test('a field cannot forge a line or a field, steer the terminal, or be endless', () => {
  const stream = sink();
  const log = createLogger('info', stream);
  log.info('seen', { name: 'a" b=c\n\x1b[2J\x9b\u202e\u2028é', empty: '' });
  log.info('seen', { name: 'x'.repeat(1e6) });
  expect(stream.lines[0]).toBe('info seen name="a\\" b=c\\n\\u001b[2J\\u009b\\u202e\\u2028é" empty=""\n');
  expect(stream.lines[1].length).toBeLessThan(1100);
});

test.each([
  [true, '', '\x1b[33mwarn\x1b[0m seen\n'],
  [true, '1', 'warn seen\n'],
  [false, '', 'warn seen\n'],
])('terminal: %s, NO_COLOR=%s', (isTTY, noColor, line) => {
  vi.stubEnv('TERM', 'xterm');
  vi.stubEnv('NO_COLOR', noColor);
  const stream = sink(isTTY);
  createLogger('info', stream).warn('seen');
  expect(stream.lines).toEqual([line]);
});

test('a stalled reader costs bounded memory, and is told what it missed', () => {
  const stream = sink();
  const log = createLogger('info', stream);
  stream.cork();
  for (let i = 0; i < 20_000; i++) log.info('seen');
  expect(stream.writableLength).toBeLessThan(257 * 1024);
  stream.uncork();
  const missed = 20_000 - stream.lines.length;
  log.info('again');
  expect(stream.lines.slice(-2)).toEqual([expect.stringContaining(`count=${missed}\n`), 'info again\n']);
});
