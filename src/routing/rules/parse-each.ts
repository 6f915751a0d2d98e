import { at } from '../../base/errors.ts';

/** Parses the items under `key`. Only an error is given its path, since there may be 100,000 items. */
export function parseEach<T, R>(key: string, items: readonly T[], parse: (item: T) => R): R[] {
  const results: R[] = [];
  try {
    for (const item of items) results.push(parse(item));
    return results;
  } catch (error) {
    return at([key, results.length], () => {
      throw error;
    });
  }
}
