import { escapeControls } from '../base/terminal.ts';

export function printJson(value: unknown): void {
  process.stdout.write(`${escapeControls(JSON.stringify(value))}\n`);
}

/** Pads every column but the last. Without a `head`, it prints the rows alone. */
export function printTable(head: readonly string[], rows: readonly (readonly (string | number)[])[]): void {
  const lines = [...(head.length > 0 ? [head] : []), ...rows].map((row) =>
    row.map((cell) => escapeControls(String(cell))),
  );
  const widths = (lines[0] ?? []).map((_, at) => lines.reduce((most, row) => Math.max(most, row[at]?.length ?? 0), 0));
  const padded = lines.map((row) => row.map((cell, at) => cell.padEnd(widths[at] ?? 0)).join('  '));
  process.stdout.write(padded.map((line) => `${line.trimEnd()}\n`).join(''));
}
