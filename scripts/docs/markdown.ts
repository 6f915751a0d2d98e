export const NOTICE = '<!-- Made from the source by `npm run docs`. Do not edit. -->';

export const code = (text: string): string => `\`${text}\``;

/** A help text or a description as a sentence, whose signs stay text. */
export function sentence(text: string): string {
  const safe = text.replace(/`[^`]*`|[*<[]/g, (found) => (found.length > 1 ? found : `\\${found}`));
  const opened = safe.replace(/^(?!winnow|blinksocks|pad,|mux,|chrome )[a-z](?=[a-z']*(,? |$))/, (first) =>
    first.toUpperCase(),
  );
  return /[.…]$|^$/.test(opened) ? opened : `${opened}.`;
}

/** To a heading of the same page, by the anchor that GitHub gives it. */
export function linkTo(heading: string, text = heading): string {
  const anchor = heading.toLowerCase().replace(/[^\w -]/g, '');
  return `[${text}](#${anchor.replaceAll(' ', '-')})`;
}

/** Leaves out a column that is empty, and a table without rows. */
export function table(head: string[], rows: string[][]): string {
  if (rows.length === 0) return '';
  const line = (cells: string[]): string => {
    const used = cells.filter((_, column) => rows.some((row) => row[column]));
    return `| ${used.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  };
  return [head, head.map(() => '---'), ...rows].map(line).join('\n');
}

export const page = (...blocks: string[]): string => `${blocks.filter(Boolean).join('\n\n')}\n`;
