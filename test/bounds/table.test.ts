// Keeps docs/bounds.md in step with the constants that it names.
import { readFileSync } from 'node:fs';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { parseDuration } from '../../src/base/units.ts';
import { MAX_VALUES } from '../../src/config/read/tree.ts';

const UNITS = { KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30, s: 1000, min: 60_000, h: 3_600_000 };
const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');

/** In bytes, milliseconds or pieces. Most constants are not exported, so this reads them from the text. */
function constantIn(file, name) {
  const definition = new RegExp(`\\b${name}(?: =|:) (?:Math\\.min\\()?('?\\d[^,;}\\n]*)`).exec(read(`src/${file}`));
  expect(definition, `${name} in ${file}`).not.toBeNull();
  const value = runInNewContext(definition[1], { MIB: UNITS.MiB, MAX_VALUES });
  if (typeof value === 'string') return parseDuration(value);
  return value * (name.endsWith('_SECONDS') ? UNITS.s : name.endsWith('_MIB') ? UNITS.MiB : 1);
}

test('every number in the table is that of its constant', () => {
  const cells = read('docs/bounds.md')
    .split('\n')
    .filter((line) => line.startsWith('|'))
    .map((line) => line.split('|').map((cell) => cell.trim()));
  const rows = cells.slice(2).filter(([, subject]) => !subject.startsWith('**'));
  expect(rows.length).toBeGreaterThan(50);
  for (const [, subject, most, past, source] of rows) {
    const stated = [...most.matchAll(/(\d+(?:,\d{3})*)(?: (KiB|MiB|GiB|s|min|h)\b)?/g)].map(
      ([, digits, unit]) => Number(digits.replaceAll(',', '')) * (UNITS[unit] ?? 1),
    );
    let file = '';
    const actual = [];
    for (const word of source.replaceAll('`', '').split(' ')) {
      if (word.endsWith('.ts')) file = word;
      else actual.push(constantIn(file, word));
    }
    expect(stated, subject).toEqual(actual);
    expect(past, subject).not.toBe('');
  }
});
