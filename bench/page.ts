// The blocks of docs/performance.md that a benchmark's `--write` replaces.
import { readFileSync, writeFileSync } from 'node:fs';

const PAGE = new URL('../docs/performance.md', import.meta.url);

function split(name) {
  const parts = readFileSync(PAGE, 'utf8').split(
    new RegExp(`(?<=<!-- bench:${name} -->)(.*?)(?=<!-- /bench:${name} -->)`, 's'),
  );
  if (parts.length !== 3) throw new Error(`docs/performance.md needs one block marked bench:${name}`);
  return parts;
}

export const readBlock = (name) => split(name)[1];

export function writeBlock(name, text) {
  const [before, , after] = split(name);
  writeFileSync(PAGE, `${before}\n\n${text}\n\n${after}`);
}
