import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseDocument } from './document.ts';
import { DocumentError } from './problems.ts';
import { parseUci, startsAsUci } from './uci.ts';

const ORIGIN = { name: 'file', folder: '/etc' };

function plain(node) {
  if (node.kind === 'map') return Object.fromEntries([...node.entries].map(([key, { value }]) => [key, plain(value)]));
  return node.kind === 'list' ? node.items.map(plain) : (node.text ?? null);
}

test.each([
  [`'it'\\''s'`, `it's`],
  [`'a\\n#b;"'`, 'a\\n#b;"'],
  [`"a\\n\\"b"`, 'an"b'],
  ['a\\ b', 'a b'],
  ['abc#def', 'abc'],
  ['ab\\\ncd', 'abcd'],
  [`'two\nlines'`, 'two\nlines'],
  ['012345; option other 1', '012345'],
  [`''`, ''],
])('the value %j is %j', async (written, value) => {
  const tree = await parseDocument(`# a note\n\nconfig server 's'\n\toption password ${written}\n`, ORIGIN);
  expect(plain(tree).s.password).toBe(value);
});

test.each([
  [`config a\noption p 'hunter2`, 'file:2:10: not valid UCI: the closing quote is missing'],
  ['config a\noption p two hunter2', 'file:2:14: not valid UCI: this is one word too many'],
  ['config a\noption p ‘hunter2’', 'file:2:10: this holds a curly quote'],
  ['config a\noptoin p hunter2', 'file:2:1: not valid UCI: a line starts with'],
  ['package a\noption p hunter2', 'file:2:1: not valid UCI: this stands before any config line'],
  ['config a\noption p 1\noption p hunter2', 'file:3:8: this key stands on line 2 already'],
  ['config a b-c', 'file:1:10: not valid UCI: a name has only'],
])('%j is refused', async (text, message) => {
  const error = await parseDocument(text, ORIGIN).catch((thrown) => thrown);
  expect(error.message).toContain(message);
  expect(error.message).not.toContain('hunter2');
});

test.each(['config: a', 'config a: b', '{"config": 1}', 'inbounds: {}\nconfig a'])('%j is not UCI', (text) => {
  expect(startsAsUci(text)).toBe(false);
});

const awkward = fc.string({ unit: fc.constantFrom(...`ab0 \t\n'"\\#;$:é😀`), maxLength: 6 });
const spellings = [
  (text) => `'${text.replaceAll("'", `'\\''`)}'`,
  (text) => `"${text.replace(/["\\]/g, '\\$&')}"`,
  (text) => text.replace(/[ \t'"\\#;]/g, '\\$&').replaceAll('\n', `'\n'`) || `""`,
];
const word = fc
  .array(fc.tuple(awkward, fc.constantFrom(...spellings)), { minLength: 1, maxLength: 3 })
  .map((pieces) => ({
    text: pieces.map(([text]) => text).join(''),
    written: pieces.map(([text, spell]) => spell(text)).join(''),
  }));
const option = fc.record({
  values: fc.oneof(word, fc.array(word, { minLength: 1, maxLength: 3 })),
  short: fc.boolean(),
  gap: fc.constantFrom(' ', '\t', ' \\\n '),
  end: fc.constantFrom('\n', ';', ' ; ', ` # it's "a" note; option x\n`, '#\n\n\t'),
});

test('whatever is written, in whatever spelling, reads back', () => {
  const property = fc.property(
    fc.array(fc.array(option, { maxLength: 4 }), { minLength: 1, maxLength: 4 }),
    (sections) => {
      let text = '';
      const expected = {};
      for (const [number, options] of sections.entries()) {
        text += number % 2 ? 'c part\n' : `config 'part' "s${number}"\n`;
        const section = { '.type': 'part' };
        expected[number % 2 ? `part-${number + 1}` : `s${number}`] = section;
        for (const [index, { values, short, gap, end }] of options.entries()) {
          const keyword = (Array.isArray(values) ? 'list' : 'option').slice(0, short ? 1 : undefined);
          for (const { written } of [values].flat()) text += [keyword, `k${index}`, written].join(gap) + end;
          section[`k${index}`] = Array.isArray(values) ? values.map((each) => each.text) : values.text;
        }
      }
      expect(startsAsUci(text)).toBe(true);
      expect(plain(parseUci(text, ORIGIN))).toEqual(expected);
    },
  );
  fc.assert(property, { seed: 4, numRuns: 400 });
});

test('any text gives a tree or a placed error', () => {
  const unit = fc.constantFrom('config ', 'option ', 'list ', 'a', ' ', '\n', ';', '#', "'", '"', '\\');
  const property = fc.property(fc.string({ unit, maxLength: 20 }), (text) => {
    try {
      expect(parseUci(`config a\n${text}`, ORIGIN).kind).toBe('map');
    } catch (error) {
      expect(error).toBeInstanceOf(DocumentError);
    }
  });
  fc.assert(property, { seed: 4, numRuns: 1000 });
});

test('a long word that is no UCI, as a dynamic key may send, is not searched once for each letter', () => {
  const line = `config ${'a'.repeat(1_000_000)}`;
  expect([line, `${line}:`, `${line}# a: b`].map(startsAsUci)).toEqual([true, false, true]);
});
