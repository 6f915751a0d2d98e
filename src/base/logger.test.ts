import fs from 'node:fs';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { tempFolder } from '../../test/helpers/net.ts';
import { openLog } from './logger.ts';

afterEach(() => {
  vi.unstubAllEnvs();
  vi.useRealTimers();
  vi.restoreAllMocks();
});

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
  const log = openLog({ level: 'warn' }, stream);
  for (const level of ['debug', 'info', 'warn', 'error']) log[level]('seen', { at: '[::1]:80', n: 0, no: undefined });
  expect(stream.lines).toEqual(['warn seen at=[::1]:80 n=0\n', 'error seen at=[::1]:80 n=0\n']);
});

test('a field cannot forge a line or a field, steer the terminal, or be endless', () => {
  const stream = sink();
  const log = openLog({ level: 'info' }, stream);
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
  openLog({ level: 'info' }, stream).warn('seen');
  expect(stream.lines).toEqual([line]);
});

test('a stalled reader costs bounded memory, and is told what it missed', () => {
  const stream = sink();
  const log = openLog({ level: 'info' }, stream);
  stream.cork();
  for (let i = 0; i < 20_000; i++) log.info('seen');
  expect(stream.writableLength).toBeLessThan(257 * 1024);
  stream.uncork();
  const missed = 20_000 - stream.lines.length;
  log.info('again');
  expect(stream.lines.slice(-2)).toEqual([expect.stringContaining(`count=${missed}\n`), 'info again\n']);
});

function fileLog(options = {}, folder = tempFolder()) {
  const [file, stream] = [join(folder, 'winnow.log'), sink(true)];
  const log = openLog({ file, ...options }, stream);
  onTestFinished(() => log.configure());
  return { log, file, folder, stream };
}

const linesOf = (file) =>
  fs
    .readFileSync(file, 'utf8')
    .replace(/^\S+Z /gm, '')
    .trimEnd()
    .split('\n');

test('JSON is one object a line, with the tags, and no field replaces our own', () => {
  const stream = sink(true);
  const log = openLog({ format: 'json', tags: { site: 'ams' } }, stream);
  log.warn('seen', { name: 'a"\n\u202e', n: 3, no: undefined, level: 'debug' });
  expect(stream.lines).toEqual([expect.stringMatching(/^\{"time":"[ -~]+\}\n$/)]);
  expect(JSON.parse(stream.lines[0])).toEqual({
    time: expect.stringMatching(/Z$/),
    level: 'warn',
    message: 'seen',
    site: 'ams',
    name: 'a"\n\u202e',
    n: 3,
  });
});

test('a file is appended to, without colour, and made private', () => {
  const folder = tempFolder();
  fs.writeFileSync(join(folder, 'winnow.log'), 'earlier\n', { mode: 0o644 });
  const { log, file, stream } = fileLog({ tags: { 'my site': 'a b' } }, folder);
  log.info('seen');
  expect([linesOf(file), stream.lines]).toEqual([['earlier', 'info seen "my site"="a b"'], []]);
  expect(fs.statSync(file).mode & 0o777).toBe(0o600);
});

test('reopen follows a rotation, and keeps the old file if it fails', () => {
  const { log, file } = fileLog();
  fs.renameSync(file, `${file}.1`);
  fs.mkdirSync(file);
  log.reopen();
  log.info('old');
  fs.rmdirSync(file);
  log.reopen();
  log.info('new');
  expect(linesOf(`${file}.1`)).toEqual([expect.stringContaining('error cannot reopen'), 'info old']);
  expect([linesOf(file), fs.statSync(file).mode & 0o777]).toEqual([['info new'], 0o600]);
});

test('configure changes everything, or nothing', () => {
  const { log, file, folder, stream } = fileLog();
  const { debug } = log;
  const bad = (options) => () => log.configure({ level: 'error', ...options });
  expect(bad({ file: join(folder, 'no/log') })).toThrow('its folder does not exist');
  expect(bad({ retention: '7d' })).toThrow('needs a "file"');
  expect(bad({ file, retention: '7m' })).toThrow('less than a day');
  expect(bad({ tags: { level: 'x' } })).toThrow('rename the tag');
  log.info('kept');
  log.configure({ level: 'debug', format: 'json' });
  debug('moved');
  expect([linesOf(file), JSON.parse(stream.lines[0]).message]).toEqual([['info kept'], 'moved']);
});

test('retention starts a file each day and deletes only its own, even while nothing is logged', () => {
  vi.useFakeTimers({ now: new Date('2030-01-10T23:00Z'), toFake: ['Date', 'setInterval', 'clearInterval'] });
  const folder = tempFolder();
  const foreign = ['other.log.day-2020-01-01', 'winnow.log.1', 'winnow.log.2020-01-01', 'winnow.log.day-2020-01-01.gz'];
  for (const name of [...foreign, 'winnow.log.day-2020-01-01', 'winnow.log.day-2030-01-10']) {
    fs.writeFileSync(join(folder, name), 'before');
  }
  const { log, file } = fileLog({ retention: '2d' }, folder);
  const own = () => fs.readdirSync(folder).filter((name) => !foreign.includes(name));
  log.info('first');
  vi.setSystemTime(new Date('2030-01-11T00:00:01Z'));
  log.info('second');
  expect(own().map((name) => [name, ...linesOf(join(folder, name))])).toEqual([
    ['winnow.log', 'info second'],
    ['winnow.log.day-2030-01-10', 'before'],
    ['winnow.log.day-2030-01-10-2', 'info first'],
  ]);
  vi.advanceTimersByTime(49 * 3600e3);
  expect([own(), linesOf(file)]).toEqual([['winnow.log', 'winnow.log.day-2030-01-11'], ['']]);
  expect(fs.readdirSync(folder)).toEqual(expect.arrayContaining(foreign));
});

test('a log left by an earlier run is filed under the day of its last line', () => {
  const folder = tempFolder();
  const then = new Date(Date.now() - 2 * 86_400e3);
  fs.writeFileSync(join(folder, 'winnow.log'), 'earlier');
  fs.utimesSync(join(folder, 'winnow.log'), then, then);
  const { file } = fileLog({ retention: '7d' }, folder);
  expect(linesOf(`${file}.day-${then.toISOString().slice(0, 10)}`)).toEqual(['earlier']);
});

test('a full disk costs lines, is reported once, and leaves no line joined to another', () => {
  const { log, file, stream } = fileLog();
  const { writeSync } = fs;
  const disk = vi.spyOn(fs, 'writeSync').mockImplementation(() => {
    throw new Error('ENOSPC: no space left on device');
  });
  disk.mockImplementationOnce((fd, bytes) => writeSync(fd, bytes.subarray(0, -3)));
  for (let i = 0; i < 5; i++) log.info('lost');
  disk.mockRestore();
  log.info('again');
  expect(stream.lines).toEqual([expect.stringContaining('ENOSPC')]);
  expect(linesOf(file)).toEqual(['info lo', 'warn some log lines could not be written count=5', 'info again']);
});
