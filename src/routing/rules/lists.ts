import type { Context } from '../../base/context.ts';
import { at, ConfigError, UsageError, unknownName } from '../../base/errors.ts';
import type { Dialer } from '../../net/dialer.ts';
import { ipFamily } from '../../net/ip.ts';
import { type Entries, parseList } from './list-text.ts';
import { parseEach } from './parse-each.ts';
import type { ListOptions } from './schema.ts';

export interface ListContext extends Context {
  /** Where the last good copies of fetched lists are kept. */
  readonly stateFolder: string | undefined;
  /** The outbound of that name in the running config, or its default one. Ask anew for each use. */
  outbound(name?: string): Dialer;
}

export interface List {
  readonly name: string;
  /** Absent while no copy has ever arrived. Then nobody can tell what the list holds, which is not a "no". */
  readonly entries: Entries | undefined;
  /** Present while the first copy is worth waiting for. It never rejects, and is absent once it has resolved. */
  readonly arrival?: Promise<void> | undefined;
  start?(): void;
  close?(): void;
}

/** Whether any of `lists` is known to hold `host`, which is as `comparableHost` spells it. */
export function anyHolds(lists: readonly List[], host: string): boolean {
  const isName = ipFamily(host) === 0;
  for (const { entries } of lists) if (isName ? entries?.names.has(host) : entries?.networks.has(host)) return true;
  return false;
}

export const isMissing = (list: List): boolean => list.entries === undefined;

export function findLists(names: readonly string[], known: ReadonlyMap<string, List>): List[] {
  return parseEach('list', names, (name) => {
    const list = known.get(name);
    if (!list) throw unknownName('a list', name, known.keys());
    return list;
  });
}

/** Unlike a fetched list, this one can be mended, so a bad line is an error. */
async function readList(path: string, context: Context): Promise<Entries> {
  const bytes = context.readFile(path);
  // A failed download leaves such a file, and so does a program that is about to write it.
  if (bytes.length === 0) throw new UsageError(`${path} is empty: if that is meant, put a comment in it`);
  const entries = await parseList(bytes);
  if (entries.badLines === 0) return entries;
  const lines = `${entries.badLines === 1 ? 'line' : 'lines'} ${entries.badLineNumbers}`;
  throw new UsageError(`${path}, ${lines}: write one name or network on each line, in UTF-8`);
}

export async function createList(name: string, options: ListOptions, context: ListContext): Promise<List> {
  const { file, url } = options;
  if (url !== undefined && file === undefined) {
    const { openFetchedList } = await import('./fetched-list.ts');
    return openFetchedList(name, { ...options, url }, context);
  }
  if (file === undefined || url !== undefined) throw new UsageError('a list needs either a file or a url');
  for (const key of ['refresh', 'via'] as const) {
    if (options[key] !== undefined) throw new ConfigError([key], `${key} is for a url: a file is read when it changes`);
  }
  return { name, entries: await at(['file'], () => readList(file, context)) };
}
