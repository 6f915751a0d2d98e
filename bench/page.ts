// The blocks of a page in docs/ that a benchmark's `--write` replaces.
import { readFileSync, writeFileSync } from 'node:fs';

const PAGE = 'performance.md';
const urlOf = (page) => new URL(`../docs/${page}`, import.meta.url);

function split(name, page = PAGE) {
  const parts = readFileSync(urlOf(page), 'utf8').split(
    new RegExp(`(?<=<!-- bench:${name} -->)(.*?)(?=<!-- /bench:${name} -->)`, 's'),
  );
  if (parts.length !== 3) throw new Error(`docs/${page} needs one block marked bench:${name}`);
  return parts;
}

export const readBlock = (name) => split(name)[1];

export function writeBlock(name, text, page = PAGE) {
  const [before, , after] = split(name, page);
  writeFileSync(urlOf(page), `${before}\n\n${text}\n\n${after}`);
}
