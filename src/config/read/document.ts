import { createScanner } from 'jsonc-parser';
import { messageOf } from '../../base/errors.ts';
import { parseJson } from './json.ts';
import { DocumentError, fail } from './problems.ts';
import { type Node, type Origin, placesIn, TOO_DEEP } from './tree.ts';
import { parseUci, startsAsUci } from './uci.ts';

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

/** JSON5 is only for shadowsocks-rust's files: elsewhere, what has bare keys and single quotes is YAML. */
function mayBeJson5(text: string, { name }: Origin): boolean {
  const hasKey = (names: string): boolean => new RegExp(`[\\s{,/]['"]?(${names})['"]?\\s*:`).test(text);
  const isForeign = hasKey('servers?|locals|server_port|manager_address') && !hasKey('inbounds|outbounds|transport');
  return isForeign && /^\s*[{/]/.test(text) && !/\.ya?ml$/i.test(name);
}

/** Nothing for what is neither, and may be YAML. */
async function parseJsonOrJson5(text: string, origin: Origin): Promise<Node | undefined> {
  try {
    return parseJson(text, origin);
  } catch (plain) {
    const { parseJson5 } = await import('./json5.ts');
    try {
      return parseJson5(text, origin);
    } catch (loose) {
      if (!isJson(text, origin) && !/(^|[\s,{])\/[/*]/.test(text)) return undefined;
      // The parser that got further has found the real fault.
      const lineOf = (error: unknown): number => (error instanceof DocumentError ? error.firstLine : 0);
      // One that ran out of stack cannot say how far it got.
      throw lineOf(loose) > lineOf(plain) || messageOf(loose).includes(TOO_DEEP) ? loose : plain;
    }
  }
}

function isJson(text: string, { name }: Origin): boolean {
  return /\.jsonc?$/i.test(name) ? /^\s*[{/]/.test(text) : startsAsJson(text);
}

/** JSON, YAML or UCI, told apart by content. A document with nothing in it is a null node. Throws a DocumentError. */
export async function parseDocument(text: string, origin: Origin): Promise<Node> {
  for (const [pattern, message] of PASTED) {
    const found = pattern.exec(text);
    if (found) fail(placesIn(text, origin)(found.index + found[0].length - 1), message);
  }
  if (startsAsUci(text)) return parseUci(text, origin);
  const loose = mayBeJson5(text, origin) && (await parseJsonOrJson5(text, origin));
  if (loose) return loose;
  if (isJson(text, origin)) return parseJson(text, origin);
  return (await import('./yaml.ts')).parseYaml(text, origin);
}
