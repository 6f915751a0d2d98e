// What is wrong with a document, told with its place and without its secrets.
import { type ConfigPath, messageOf, UsageError } from '../../base/errors.ts';
import { type Entry, formatPlace, locate, type Node, type Place } from './tree.ts';

export const MAX_SHOWN = 10;
const SECRET_KEY = /pass|secret|token/i;
/** A link, credentials before a host, or lines that ran together. */
const MAY_HOLD_SECRET = /:\/\/|[@\s]/;

export interface Problem {
  readonly place: Place;
  readonly path?: ConfigPath;
  readonly message: string;
}

/** Anything else in a key's position may be a link, or a key and its password that ran together. */
export function isName(text: string): boolean {
  return /^[\p{L}\p{N}_$.*-]{1,64}(#\w{1,16})?$/u.test(text);
}

function formatPath(path: ConfigPath): string {
  const steps = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${isName(step) ? step : '…'}`));
  return steps.join('').replace(/^\./, '');
}

export function formatProblem({ place, path = [], message }: Problem): string {
  return [formatPlace(place), formatPath(place.path ?? path), message].filter(Boolean).join(': ');
}

/** Its message has a line for each problem. */
export class DocumentError extends UsageError {
  readonly lines: readonly string[];
  /** In the document, of the first problem. */
  readonly firstLine: number;

  constructor(problems: readonly Problem[]) {
    const lines = problems.slice(0, MAX_SHOWN).map(formatProblem);
    if (problems.length > MAX_SHOWN) lines.push('and more');
    super(lines.join('\n'));
    this.lines = lines;
    this.firstLine = problems[0]?.place.line ?? 0;
  }
}

export function linesOf(error: unknown): readonly string[] {
  return error instanceof DocumentError ? error.lines : [messageOf(error)];
}

export function fail(place: Place, message: string): never {
  throw new DocumentError([{ place, message }]);
}

/** A parser that let the last of two equal keys win would drop the first in silence. */
export function addEntry(entries: Map<string, Entry>, key: string, entry: Entry): void {
  const earlier = entries.get(key);
  if (earlier) fail(entry.place, `this key stands on line ${earlier.place.line} already: keep one of the two`);
  entries.set(key, entry);
}

function* secretsIn(node: Node, key: string): Generator<string> {
  if (node.kind === 'list') for (const item of node.items) yield* secretsIn(item, key);
  else if (node.kind === 'map') for (const [name, { value }] of node.entries) yield* secretsIn(value, name);
  else if (node.kind === 'scalar' && (node.secret || SECRET_KEY.test(key) || MAY_HOLD_SECRET.test(node.text))) {
    yield node.text;
  }
}

/** For a message from a parser or a component, which may quote the value at `path`, whole or in part. */
export function problemAt(root: Node, path: ConfigPath, message: string): Problem {
  const { place, value } = locate(root, path);
  const secrets = [...secretsIn(value, String(path.at(-1)))].filter(Boolean);
  const safe = secrets
    .reduce((text, secret) => text.replaceAll(secret.includes('://') ? secret : `"${secret}"`, '"…"'), message)
    .replaceAll('""…""', '"…"')
    .replace(/"([^"]{2,})"/g, (quote, part) => (secrets.some((secret) => secret.includes(part)) ? '"…"' : quote));
  return { place, path, message: safe.replace(/^"…"/, 'this') };
}
