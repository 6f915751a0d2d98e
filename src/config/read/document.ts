import { createScanner } from 'jsonc-parser';
import { parseJson } from './json.ts';
import type { Node, Origin } from './tree.ts';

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
  if (/\.jsonc?$/i.test(origin.name) ? /^\s*[{/]/.test(text) : startsAsJson(text)) return parseJson(text, origin);
  return (await import('./yaml.ts')).parseYaml(text, origin);
}
