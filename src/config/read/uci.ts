// OpenWrt's UCI syntax. The tree is a map of sections by name, each a map of its options.
import { addEntry, fail } from './problems.ts';
import { type Entry, MAX_VALUES, type Node, type Origin, placesIn, type ScalarNode, TOO_MANY } from './tree.ts';

/** The key of a section's type. No option can have this name. */
export const SECTION_TYPE = '.type';

const ARGUMENTS = { package: 1, config: 2, option: 2, list: 2 };
const NAME = /^\w+$/;

export function startsAsUci(text: string): boolean {
  const first = /^[^\S\n]*([^\s#].*)/m.exec(text)?.[1] ?? '';
  // Without the lookahead, each shorter name would be tried against the whole line.
  return /^(package|config|[pc])[ \t]+['"]?[\w-]+(?![\w-])['"]?([ \t;#][^:]*|[ \t;]?.*#.*)?$/.test(first);
}

export function isUci(tree: Node): boolean {
  const [first] = tree.kind === 'map' ? tree.entries.values() : [];
  return first?.value.kind === 'map' && first.value.entries.has(SECTION_TYPE);
}

/** A backslash takes the next character as it is, or joins two lines. */
const unescaped = (text: string): string => text.replace(/\\(.)/gs, (_, next) => (next === '\n' ? '' : next));

/** The offset of the quote that closes the one at `start`, or -1. */
function closingQuote(text: string, start: number): number {
  if (text[start] === "'") return text.indexOf("'", start + 1);
  for (let at = start + 1; at < text.length; at += text[at] === '\\' ? 2 : 1) if (text[at] === '"') return at;
  return -1;
}

/** The words of each statement. Pieces that touch are one word. */
function* statementsOf(text: string, origin: Origin): Generator<ScalarNode[]> {
  const placeAt = placesIn(text, origin);
  const bare = /[^ \t\n;#'"\\]+|\\.?/sy;
  let words: ScalarNode[] = [];
  let wordEnd = -1;
  for (let at = 0; at < text.length; ) {
    const [start, char] = [at, text[at] as string];
    if (char === '#') at = (text.indexOf('\n', at) + 1 || text.length + 1) - 1;
    else if (' \t\n;'.includes(char)) {
      at++;
      if (words.length === 0 || !'\n;'.includes(char)) continue;
      yield words;
      words = [];
    } else if (text.startsWith('\\\n', at)) {
      at += 2;
      if (start === wordEnd) wordEnd = at;
    } else {
      const quoted = char === "'" || char === '"';
      bare.lastIndex = at;
      at = quoted ? closingQuote(text, at) + 1 : at + (bare.exec(text)?.[0].length ?? 1);
      if (at === 0) fail(placeAt(start), 'not valid UCI: the closing quote is missing');
      const written = quoted ? text.slice(start + 1, at - 1) : text.slice(start, at);
      if (!quoted && /^[“‘]|\u00a0/.test(written)) {
        fail(placeAt(start), 'this holds a curly quote or a no-break space: use plain ones');
      }
      const piece = char === "'" ? written : unescaped(written);
      const earlier = start === wordEnd ? words.pop() : undefined;
      const word = earlier ?? { kind: 'scalar', place: placeAt(start), text: '', quoted };
      if (words.push({ ...word, text: word.text + piece }) > 3) {
        fail(word.place, 'not valid UCI: this is one word too many: put text with spaces in quotes');
      }
      wordEnd = at;
    }
  }
  if (words.length > 0) yield words;
}

/** A section without a name is called by its type and number, as in `ss_local-1`, which no name can be. */
export function parseUci(text: string, origin: Origin): Node {
  const sections = new Map<string, Entry>();
  const counts = new Map<string, number>();
  let options: Map<string, Entry> | undefined;
  let statements = 0;
  for (const words of statementsOf(text, origin)) {
    const [{ text: word, place }, first, second] = words as [ScalarNode, ScalarNode?, ScalarNode?];
    if (++statements > MAX_VALUES) fail(place, TOO_MANY);
    const [keyword, most = 0] = Object.entries(ARGUMENTS).find(([each]) => word === each || word === each[0]) ?? [];
    if (!keyword) fail(place, 'not valid UCI: a line starts with package, config, option or list');
    if (!first || words.length > most + 1) fail(place, `not valid UCI: ${keyword} takes a name`);
    if (keyword === 'package') continue;
    const name = keyword === 'config' ? second : first;
    const isAnonymous = keyword === 'config' && !name?.text;
    if (name && !isAnonymous && !NAME.test(name.text))
      fail(name.place, 'not valid UCI: a name has only letters, digits and _');

    if (keyword === 'config') {
      const number = (counts.get(first.text) ?? 0) + 1;
      counts.set(first.text, number);
      options = new Map([[SECTION_TYPE, { place, value: first }]]);
      addEntry(sections, name?.text || `${first.text}-${number}`, {
        place,
        value: { kind: 'map', place, entries: options },
      });
      continue;
    }
    if (!options) fail(place, 'not valid UCI: this stands before any config line');
    const value: Node = second ?? { kind: 'null', place: first.place };
    const earlier = options.get(first.text)?.value;
    if (keyword === 'list' && earlier?.kind === 'list') (earlier.items as Node[]).push(value);
    else {
      const entry: Node = keyword === 'list' ? { kind: 'list', place: first.place, items: [value] } : value;
      addEntry(options, first.text, { place: first.place, value: entry });
    }
  }
  const place = { origin, line: 1, column: 1 };
  return sections.size === 0 ? { kind: 'null', place } : { kind: 'map', place, entries: sections };
}
