// What links of every kind share. Any part of a garbled link may be its password, so no error quotes one.
import { isUtf8 } from 'node:buffer';
import { domainToASCII } from 'node:url';
import { UsageError } from '../base/errors.ts';
import { type Address, parseAddress } from '../net/address.ts';

/** Soft hyphens, zero-width spaces and direction marks. Not the joiners, which emoji and Persian names need. */
const INVISIBLE = /[\u00ad\u061c\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]/g;
const QUOTED = /^["'`<([«»‹“”„‘’「](.*)["'`>)\]«»›“”‘’」][.,;]?$/s;
export const ESCAPE_ADVICE = 'in a password, write "@" as %40, "#" as %23, "?" as %3F and "%" as %25';

export function splitAt(text: string, index: number): [string, string] {
  return index < 0 ? [text, ''] : [text.slice(0, index), text.slice(index + 1)];
}

export const splitFirst = (text: string, mark: string): [string, string] => splitAt(text, text.indexOf(mark));

/** Decodes once. A lone `%` stays text, and `notUtf8` decides about escapes that spell no character. */
export function decodeEscapes(text: string, notUtf8 = (escapes: string): string => escapes): string {
  return text.replace(/(%[0-9a-f]{2})+/gi, (escapes) => {
    const bytes = Buffer.from(escapes.replaceAll('%', ''), 'hex');
    return isUtf8(bytes) ? bytes.toString() : notUtf8(escapes);
  });
}

export function refuse(message: string): never {
  throw new UsageError(message);
}

export function parseServer(text: string): Address {
  try {
    const server = parseAddress(text.replace(/^[^:]*\P{ASCII}[^:]*/u, domainToASCII));
    if (server.port !== 0) return server;
  } catch {
    // Its message quotes the text.
  }
  return refuse('the link names no valid server: it needs host:port or [IPv6]:port, with a port from 1 to 65535');
}

/** Takes off what copying put around and into a link, and puts its scheme in lower case. */
export function tidyLink(pasted: string): string {
  let text = pasted.replace(INVISIBLE, '').trim();
  text = QUOTED.exec(text)?.[1]?.trim() ?? text;
  if (/[\r\n]|\s(ss|brook|socks(5h?)?):\/\//i.test(text) || /^[^#]*\shttps?:\/\//i.test(text))
    refuse('there is more than one line or link: give one link, on one line');
  return text.replace(/^\w+:/, (scheme) => scheme.toLowerCase());
}
