/** Honours NO_COLOR (no-color.org). */
export function showsColor(stream: { readonly isTTY?: boolean }): boolean {
  return Boolean(stream.isTTY) && !process.env.NO_COLOR && process.env.TERM !== 'dumb';
}

/** `style` holds the parameters of an ANSI "select graphic rendition" sequence. */
export function paint(style: string, text: string): string {
  return `\x1b[${style}m${text}\x1b[0m`;
}

/** Writes as `\uXXXX` whatever could start a line, steer a terminal or reorder text. JSON stays valid. */
export function escapeControls(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
