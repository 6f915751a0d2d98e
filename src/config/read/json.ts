// JSON, with comments and a last comma.
import { printParseErrorCode, visit } from 'jsonc-parser';
import { addEntry, fail } from './problems.ts';
import { type Entry, MAX_DEPTH, MAX_VALUES, type Node, type Origin, placesIn, TOO_DEEP, TOO_MANY } from './tree.ts';

const ESCAPE = 'a backslash starts an escape: write \\\\ for the character itself';
const MESSAGES: Record<string, string> = {
  InvalidSymbol: 'put text in straight double quotes',
  InvalidNumberFormat: 'this is not a number: put text in double quotes',
  PropertyNameExpected: 'a key in double quotes is missing',
  ValueExpected: 'a value is missing',
  ColonExpected: 'a colon is missing',
  CommaExpected: 'a comma is missing before this, or quotes around it',
  CloseBraceExpected: 'a } is missing',
  CloseBracketExpected: 'a ] is missing',
  EndOfFileExpected: 'there is more after the closing bracket',
  UnexpectedEndOfComment: 'this comment has no end',
  UnexpectedEndOfString: 'the closing quote is missing',
  InvalidUnicode: ESCAPE,
  InvalidEscapeCharacter: ESCAPE,
  InvalidCharacter: 'text holds a tab or another control character: write it as an escape',
};

export function parseJson(text: string, origin: Origin): Node {
  const placeAt = placesIn(text, origin);
  const top: Node[] = [];
  const open: (Node[] | Map<string, Entry>)[] = [top];
  let key = { name: '', offset: 0 };
  let values = 0;

  function add(value: Node, children?: Node[] | Map<string, Entry>): void {
    if (++values > MAX_VALUES) fail(value.place, TOO_MANY);
    const parent = open.at(-1) ?? top;
    if (Array.isArray(parent)) parent.push(value);
    else addEntry(parent, key.name, { place: placeAt(key.offset), value });
    if (children && open.push(children) > MAX_DEPTH) fail(value.place, TOO_DEEP);
  }

  visit(
    text,
    {
      onObjectBegin(offset) {
        const entries = new Map<string, Entry>();
        add({ kind: 'map', place: placeAt(offset), entries }, entries);
      },
      onArrayBegin(offset) {
        const items: Node[] = [];
        add({ kind: 'list', place: placeAt(offset), items }, items);
      },
      onObjectEnd: () => void open.pop(),
      onArrayEnd: () => void open.pop(),
      onObjectProperty(name, offset) {
        key = { name, offset };
      },
      onLiteralValue(value, offset, length) {
        const place = placeAt(offset);
        const quoted = typeof value === 'string';
        if (value === null) add({ kind: 'null', place });
        else add({ kind: 'scalar', place, quoted, text: quoted ? value : text.slice(offset, offset + length) });
      },
      onError(code, offset) {
        fail(placeAt(offset), `not valid JSON: ${MESSAGES[printParseErrorCode(code)] ?? MESSAGES.InvalidSymbol}`);
      },
    },
    { allowTrailingComma: true, allowEmptyContent: true },
  );
  return top[0] ?? { kind: 'null', place: placeAt(0) };
}
