// The checked-in report of the surface. Nothing here takes a line out of it.
import { existsSync, readFileSync } from 'node:fs';

export const REPORT = new URL('../../test/compatibility/surface.txt', import.meta.url);

const HEAD = '# The public surface. `npm run docs` adds to it, and a released line stays: see docs/compatibility.md.';

export function readReport(file: URL | string = REPORT): string[] {
  const lines = existsSync(file) ? readFileSync(file, 'utf8').split(/\r?\n/) : [];
  return lines.filter((line) => line && !line.startsWith('#'));
}

/** The lines of `these` that `those` lacks. */
export function without(these: readonly string[], those: readonly string[]): string[] {
  const known = new Set(those);
  return these.filter((line) => !known.has(line));
}

export function grownReport(recorded: readonly string[], current: readonly string[]): string {
  return `${[HEAD, ...[...new Set([...recorded, ...current])].sort()].join('\n')}\n`;
}
