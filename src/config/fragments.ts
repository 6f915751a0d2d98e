// A folder of fragments is one config.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import type { ConfigPath } from '../base/errors.ts';
import type { Problem } from './read/problems.ts';
import { formatPlace, type Node } from './read/tree.ts';

/** In name order, whatever the locale. Editors' backups and hidden files are left out. */
export function fragmentsIn(folder: string): string[] {
  const names = readdirSync(folder).filter((name) => /^[^.].*\.(ya?ml|jsonc?)$/i.test(name));
  return names.sort().map((name) => join(folder, name));
}

/** Whether a named inbound or outbound stands by itself, and does not add to an earlier one. */
function isWhole(node: Node, path: ConfigPath): boolean {
  if (path.length !== 2 || (path[0] !== 'inbounds' && path[0] !== 'outbounds')) return false;
  return node.kind !== 'map' || node.entries.has('type') || node.entries.has('link');
}

/** Maps merge key by key, lists are joined, and any other later value wins. */
export function merge(earlier: Node, later: Node, warnings: Problem[], path: ConfigPath = []): Node {
  if (isWhole(later, path)) {
    warnings.push({ place: later.place, path, message: `this replaces the one at ${formatPlace(earlier.place)}` });
    return later;
  }
  if (earlier.kind === 'list' && later.kind === 'list') return { ...earlier, items: earlier.items.concat(later.items) };
  if (earlier.kind !== 'map' || later.kind !== 'map') return later;
  const entries = new Map(earlier.entries);
  for (const [key, entry] of later.entries) {
    const first = entries.get(key);
    const value = first ? merge(first.value, entry.value, warnings, [...path, key]) : entry.value;
    entries.set(key, first && value !== entry.value ? { place: first.place, value } : entry);
  }
  return { ...earlier, entries };
}
