// JSON5, which shadowsocks-rust reads. The library's own messages quote the source, so none of them is passed on.
import { parse, type ValueNode } from '@humanwhocodes/momoa';
import { addEntry, fail } from './problems.ts';
import { type Entry, MAX_DEPTH, MAX_VALUES, type Node, type Origin, placesIn, TOO_DEEP, TOO_MANY } from './tree.ts';

/** The library needs some hundred bytes of memory for each value. */
const MAX_CHARACTERS = 2 * MAX_VALUES;

export function parseJson5(text: string, origin: Origin): Node {
  const placeAt = placesIn(text, origin);
  if (text.length > MAX_CHARACTERS) fail(placeAt(MAX_CHARACTERS), TOO_MANY);

  function convert(node: ValueNode, depth: number): Node {
    const { start, end } = node.loc;
    const place = placeAt(start.offset);
    if (depth > MAX_DEPTH) fail(place, TOO_DEEP);
    if (node.type === 'Null') return { kind: 'null', place };
    if (node.type === 'String') return { kind: 'scalar', place, text: node.value, quoted: true };
    if (node.type === 'Array')
      return { kind: 'list', place, items: node.elements.map(({ value }) => convert(value, depth + 1)) };
    if (node.type !== 'Object')
      return { kind: 'scalar', place, text: text.slice(start.offset, end.offset), quoted: false };
    const entries = new Map<string, Entry>();
    for (const { name, value } of node.members) {
      const key = name.type === 'String' ? name.value : name.name;
      addEntry(entries, key, { place: placeAt(name.loc.start.offset), value: convert(value, depth + 1) });
    }
    return { kind: 'map', place, entries };
  }

  let body: ValueNode;
  try {
    // The library never returns from a text that ends inside an escape.
    body = parse(`${text}\n`, { mode: 'json5' }).body;
  } catch (error) {
    const { offset = 0 } = error as { offset?: number };
    const advice = 'not valid JSON5: a comma, quote or bracket is missing here or before';
    fail(placeAt(Math.min(offset, text.length)), error instanceof RangeError ? TOO_DEEP : advice);
  }
  return convert(body, 0);
}
