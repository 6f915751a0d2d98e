// A document as it was written, in whatever syntax. Scalars stay text: only a schema can say whether 012345 is a number.
import type { ConfigPath } from '../../base/errors.ts';

export interface Origin {
  /** As messages show it. */
  readonly name: string;
  /** What its relative paths start from. */
  readonly folder: string;
  /** For YAML that a stranger wrote: fewer tokens and values than a config may have. */
  readonly maxTokens?: number;
}

export interface Place {
  readonly origin: Origin;
  /** 0 for what has no lines, such as a flag. */
  readonly line: number;
  readonly column: number;
  /** In a translated config: the path to show, which is that in the original. */
  readonly path?: ConfigPath;
}

export interface ScalarNode {
  readonly kind: 'scalar';
  readonly place: Place;
  readonly text: string;
  readonly quoted: boolean;
  /** No message may show it, wherever it stands. */
  readonly secret?: boolean;
}

export interface NullNode {
  readonly kind: 'null';
  readonly place: Place;
}

export interface ListNode {
  readonly kind: 'list';
  readonly place: Place;
  readonly items: readonly Node[];
}

/** `place` is that of the key. */
export interface Entry {
  readonly place: Place;
  readonly value: Node;
}

export interface MapNode {
  readonly kind: 'map';
  readonly place: Place;
  readonly entries: ReadonlyMap<string, Entry>;
}

export type Node = ScalarNode | NullNode | ListNode | MapNode;

export const MAX_DEPTH = 64;
export const MAX_VALUES = 500_000;
export const TOO_DEEP = `this is nested more than ${MAX_DEPTH} deep`;
export const TOO_MANY = 'there are too many values: move long lists of names and networks to list files';

export function formatPlace({ origin, line, column }: Place): string {
  return line === 0 ? origin.name : `${origin.name}:${line}:${column}`;
}

/** Returns the function that finds the place of an offset in `text`. */
export function placesIn(text: string, origin: Origin): (offset: number) => Place {
  const starts = [0];
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) starts.push(at + 1);
  return (offset) => {
    let [low, high] = [0, starts.length - 1];
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if ((starts[middle] as number) <= offset) low = middle;
      else high = middle - 1;
    }
    return { origin, line: low + 1, column: offset - (starts[low] as number) + 1 };
  };
}

/** The node at `path`, or else the nearest above it. A map or a list is shown at its key, where it visibly begins. */
export function locate(root: Node, path: ConfigPath): Entry {
  let found: Entry = { place: root.place, value: root };
  for (const step of path) {
    const parent = found.value;
    const entry = parent.kind === 'map' ? parent.entries.get(String(step)) : undefined;
    const value = parent.kind === 'list' ? parent.items[Number(step)] : entry?.value;
    if (!value) break;
    found = { place: entry && value.kind !== 'scalar' ? entry.place : value.place, value };
  }
  return found;
}

/** The tree of a plain value. A node is where `placeAt` says, or else where its parent is. */
export function treeOf(
  value: unknown,
  outer: Place,
  placeAt: (path: ConfigPath) => Place | undefined = () => undefined,
  path: ConfigPath = [],
): Node {
  const place = placeAt(path) ?? outer;
  if (value === null || value === undefined) return { kind: 'null', place };
  if (typeof value !== 'object')
    return { kind: 'scalar', place, text: String(value), quoted: typeof value === 'string' };
  const child = (item: unknown, step: string | number): Node => treeOf(item, place, placeAt, [...path, step]);
  if (Array.isArray(value)) return { kind: 'list', place, items: value.map(child) };
  const entries = new Map<string, Entry>();
  for (const [key, item] of Object.entries(value)) {
    const node = item === undefined ? undefined : child(item, key);
    if (node) entries.set(key, { place: node.place, value: node });
  }
  return { kind: 'map', place, entries };
}
