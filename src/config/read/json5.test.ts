import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { parseJson5 } from './json5.ts';

const ORIGIN = { name: 'config.json', folder: '.' };
const WHOLE = `${String.raw`{/* a */ b: "\\\q\x41\u0041", 'c': [0x1f, -0.5e-3, null, Infinity], // d`}\n}`;

/** The timeout turns an endless loop into a failure. */
const read = (text) => runInNewContext('parse()', { parse: () => parseJson5(text, ORIGIN) }, { timeout: 20_000 });

test('a text that is cut anywhere, inside an escape too, is refused', () => {
  expect(read(WHOLE).kind).toBe('map');
  for (let end = 0; end < WHOLE.length; end++) expect(() => read(WHOLE.slice(0, end))).toThrow('not valid JSON5');
});
