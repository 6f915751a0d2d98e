import { domainToASCII } from 'node:url';

/** One spelling for each name: lower case, without the final dot. Nothing if DNS cannot carry it. */
export function normalName(name: string): string | undefined {
  const bare = name.endsWith('.') ? name.slice(0, -1) : name;
  return bare.length <= 253 && /^[!-\-/-~]{1,63}(\.[!-\-/-~]{1,63})*$/.test(bare) ? bare.toLowerCase() : undefined;
}

/** A last label of digits alone would make it an address, or a mistyped one. */
const PLAIN_NAME = /^(?:[a-z\d_-]{1,63}\.)*(?!\d+$)[a-z\d_-]{1,63}$/;

/** A host name as a person writes it, in the spelling of `normalName`, with punycode. Nothing if it is no host name. */
export function writtenName(text: string): string | undefined {
  // `domainToASCII` would also unescape, and cut at a slash.
  const isInternational = /[^ -~]/.test(text) && /^[\w.\u00a1-\uffff-]+$/.test(text);
  const ascii = isInternational ? domainToASCII(text) : text.toLowerCase();
  const name = ascii.endsWith('.') ? ascii.slice(0, -1) : ascii;
  return name.length <= 253 && PLAIN_NAME.test(name) ? name : undefined;
}
