// YAML, with anchors and merge keys. The library's own messages quote the source, so none of them is passed on.
import { isUtf8 } from 'node:buffer';
import * as yaml from 'yaml';
import { addEntry, fail } from './problems.ts';
import {
  type Entry,
  MAX_DEPTH,
  MAX_VALUES,
  type Node,
  type Origin,
  type Place,
  placesIn,
  TOO_DEEP,
  TOO_MANY,
} from './tree.ts';

/** The library needs some hundred bytes of memory for each. */
const MAX_LEXEMES = 2 * MAX_VALUES;
const MAX_EXPANDED_LENGTH = 16 * 1024 * 1024;
const PLAIN_TAGS = /^tag:yaml\.org,2002:(str|int|float|bool|map|seq|binary)$/;
/** With either in the environment, the library prints all that it reads, passwords too. */
const DEBUG_SWITCHES = ['LOG_STREAM', 'LOG_TOKENS'];

const QUOTE = 'put text that holds any of : # , [ ] { } or starts with a sign in quotes';
const INDENT = `check the indentation, and ${QUOTE}`;
const MESSAGES: Partial<Record<yaml.ErrorCode, string>> = {
  TAB_AS_INDENT: 'indent with spaces, not tabs',
  BAD_INDENT: 'the indentation is wrong, or a bracket before this is not closed',
  BAD_DQ_ESCAPE: 'in double quotes a backslash starts an escape: use single quotes',
  MISSING_CHAR: 'a quote, bracket, comma, colon or space is missing',
  BLOCK_AS_IMPLICIT_KEY: INDENT,
  MULTILINE_IMPLICIT_KEY: 'a key needs a colon and a space after it',
};

/** Bounds the document while it is parsed: afterwards, the memory would be spent already. */
function* tokensOf(text: string, placeAt: (offset: number) => Place, most = MAX_LEXEMES): Generator<yaml.CST.Token> {
  const parser = new yaml.Parser();
  let lexemes = 0;
  for (const lexeme of new yaml.Lexer().lex(text)) {
    yield* parser.next(lexeme);
    if (++lexemes > most) fail(placeAt(parser.offset), most < MAX_LEXEMES ? 'there are too many values' : TOO_MANY);
    if (parser.stack.length > MAX_DEPTH) fail(placeAt(parser.offset), TOO_DEEP);
  }
  yield* parser.end();
}

function isNull(node: yaml.ParsedNode | null): boolean {
  return !node || (yaml.isScalar(node) && node.type === 'PLAIN' && !node.tag && /^(|~|null)$/i.test(node.source));
}

/** A password is text everywhere, so other bytes could not be kept. */
function binaryText(source: string, place: Place): string {
  const bytes = Buffer.from(source, 'base64');
  if (/^[A-Za-z\d+/]*={0,2}$/.test(source.replace(/\s/g, '')) && isUtf8(bytes)) return bytes.toString();
  return fail(place, '!!binary has to hold UTF-8 text in base64');
}

function toTree(root: yaml.ParsedNode, placeAt: (offset: number) => Place, most = MAX_VALUES): Node {
  const anchors = new Map<string, yaml.ParsedNode>();
  const targets = new Map<yaml.Alias, yaml.ParsedNode>();
  let aliasesOpen = 0;
  let values = 0;
  let length = 0;

  function follow(alias: yaml.Alias, place: Place, depth: number): Node {
    const target = targets.get(alias) ?? anchors.get(alias.source);
    if (!target) fail(place, 'this alias has no anchor before it: put text that starts with * in quotes');
    targets.set(alias, target);
    aliasesOpen++;
    const node = convert(target, depth + 1);
    aliasesOpen--;
    return node;
  }

  function entriesOf(map: yaml.YAMLMap.Parsed, depth: number): Map<string, Entry> {
    const own = new Map<string, Entry>();
    const merged = new Map<string, Entry>();
    for (const pair of map.items) {
      const key = convert(pair.key, depth);
      const { place } = key;
      if (key.kind !== 'scalar') fail(place, 'a key has to be text: put it in quotes');
      const value: Node = pair.value ? convert(pair.value, depth) : { kind: 'null', place };
      if (key.quoted || key.text !== '<<') addEntry(own, key.text, { place, value });
      else {
        for (const source of value.kind === 'list' ? value.items : [value]) {
          if (source.kind !== 'map') fail(place, '<< takes the alias of a map, or a list of them');
          for (const [name, entry] of source.entries) if (!merged.has(name)) merged.set(name, entry);
        }
      }
    }
    return merged.size === 0 ? own : new Map([...merged, ...own]);
  }

  function convert(node: yaml.ParsedNode, depth: number): Node {
    const place = placeAt(node.range[0]);
    if (depth > MAX_DEPTH) fail(place, aliasesOpen > 0 ? `${TOO_DEEP}, or holds an alias of itself` : TOO_DEEP);
    if (yaml.isScalar(node)) length += node.source.length;
    if (++values > most || length > MAX_EXPANDED_LENGTH) fail(place, 'aliases repeat this too often');
    if (yaml.isAlias(node)) return follow(node, place, depth);
    if (node.tag && !PLAIN_TAGS.test(node.tag)) fail(place, 'tags are not read: put text that starts with ! in quotes');
    if (node.anchor && aliasesOpen === 0) anchors.set(node.anchor, node);
    if (yaml.isMap(node)) return { kind: 'map', place, entries: entriesOf(node, depth + 1) };
    if (yaml.isSeq(node)) return { kind: 'list', place, items: node.items.map((item) => convert(item, depth + 1)) };
    if (isNull(node)) return { kind: 'null', place };
    if (node.tag?.endsWith(':binary'))
      return { kind: 'scalar', place, text: binaryText(node.source, place), quoted: true };
    return { kind: 'scalar', place, text: node.source, quoted: node.type !== 'PLAIN' };
  }

  return convert(root, 0);
}

function readDocument(text: string, origin: Origin): Node {
  const placeAt = placesIn(text, origin);
  // The library's check for equal keys takes quadratic time.
  const composer = new yaml.Composer({ schema: 'failsafe', resolveKnownTags: false, merge: false, uniqueKeys: false });
  let tree: Node | undefined;
  for (const { errors, contents } of composer.compose(tokensOf(text, placeAt, origin.maxTokens), true, text.length)) {
    const [error] = errors;
    if (error) fail(placeAt(error.pos[0]), `not valid YAML: ${MESSAGES[error.code] ?? INDENT}`);
    if (!contents || isNull(contents)) continue;
    if (tree) fail(placeAt(contents.range[0]), 'a second document starts here: give each a file of its own');
    tree = toTree(contents, placeAt, origin.maxTokens);
  }
  return tree ?? { kind: 'null', place: placeAt(0) };
}

export function parseYaml(text: string, origin: Origin): Node {
  const hidden = DEBUG_SWITCHES.filter((name) => process.env[name]).map((name) => [name, process.env[name]] as const);
  for (const [name] of hidden) delete process.env[name];
  try {
    return readDocument(text, origin);
  } finally {
    for (const [name, value] of hidden) process.env[name] = value;
  }
}
