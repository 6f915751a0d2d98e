import { expect, test } from 'vitest';
import { readGetopt, readGoFlags } from './flags.ts';
import { flagsOf } from './libev-flags.ts';

const show = ({ given, strayWords }) =>
  [...given.map(({ flag, value }) => `${flag.names[0]}=${value}`), strayWords].join(' ');
const getopt = (line) => show(readGetopt(line.split(' '), flagsOf('server')));
const go = (line) =>
  show(readGoFlags(line.split(' '), [{ names: ['-config'], value: 'file' }, { names: ['-verbose'] }]));

test.each([
  ['-uv -p8388', '-u=true -v=true -p=8388 0'],
  ['-uvp 8388 -k -v', '-u=true -v=true -p=8388 -k=-v 0'],
  ['-k=a --password=b=c --pass d', '-k==a -k=b=c -k=d 0'],
  ['--fast --plugin x --plugin-o y', '--fast-open=true --plugin=x --plugin-opts=y 0'],
  ['stray -u - -- -v', '-u=true 3'],
])('getopt reads %s', (line, expected) => expect(getopt(line)).toBe(expected));

test.each([
  ['-uz', /^unknown flag -z /],
  ['--pasword=secret', /^unknown flag --pasword /],
  ['--s3cr3t!', /^unknown flag \(/],
  ['-L x', /^unknown flag -L /],
  ['-p', /^-p needs a value/],
  ['--plug x', /short for several/],
  ['--fast-open=1', /takes no value/],
])('getopt refuses %s', (line, message) => expect(() => getopt(line)).toThrow(message));

test.each([
  ['-config a --config=b -verbose', '-config=a -config=b -verbose=true 0'],
  ['--verbose=false -verbose=T', '-verbose=false -verbose=true 0'],
  ['-verbose false -config a', '-verbose=true 3'],
])('Go reads %s', (line, expected) => expect(go(line)).toBe(expected));

test.each([
  ['-conf a', 'unknown flag -conf'],
  ['-verbose=maybe', 'true or false'],
  ['-config', 'needs a value'],
])('Go refuses %s', (line, message) => expect(() => go(line)).toThrow(message));
