import { createScanner } from 'jsonc-parser';
import { parseJson } from './json.ts';
import { fail } from './problems.ts';
import { type Node, type Origin, placesIn } from './tree.ts';

/** What comes along from a web page or a chat. A parser would blame something else, or take it into a value. */
const PASTED: [RegExp, string][] = [
  [/^`(?=``)/m, 'this is the fence of a Markdown code block: delete such lines'],
  [/^[ \t-]*(?:[\w"]+: *)?\u00a0/m, 'this is a no-break space: replace it with a plain one'],
  [/^[ \t-]*[\w"]+: +[“‘]/m, 'this is a curly quote: use straight ones'],
];

/** YAML would take a JSON comment for part of a value, so what starts as JSON is never tried as YAML. */
function startsAsJson(text: string): boolean {
  const scanner = createScanner(text, true);
  const next = (): string | undefined => {
    scanner.scan();
    return text[scanner.getTokenOffset()];
  };
  return /^\s*\/[/*]/.test(text) || (next() === '{' && next() === '"');
}

/** JSON or YAML, told apart by content. A document with nothing in it is a null node. Throws a DocumentError. */
export async function parseDocument(text: string, origin: Origin): Promise<Node> {
  for (const [pattern, message] of PASTED) {
    const found = pattern.exec(text);
    if (found) fail(placesIn(text, origin)(found.index + found[0].length - 1), message);
  }
  if (/\.jsonc?$/i.test(origin.name) ? /^\s*[{/]/.test(text) : startsAsJson(text)) return parseJson(text, origin);
  return (await import('./yaml.ts')).parseYaml(text, origin);
}
