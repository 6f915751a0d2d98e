import { UsageError } from './errors.ts';

/** UTF-16 shows in its byte-order mark, or else in the zero byte of a first character that is ASCII. */
export function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || (first === 0 && second !== 0) ? 'utf-16be' : 'utf-8';
}

/** A file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. Line ends become LF. */
export function decodeText(bytes: Buffer, source: string): string {
  try {
    const text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
    if (!text.includes('\0')) return text.replace(/\r\n?/g, '\n');
  } catch {
    // A code page cannot be told from its bytes, and a wrong guess would change a password.
  }
  throw new UsageError(`${source} is not UTF-8 or UTF-16 text: save it as UTF-8`);
}
