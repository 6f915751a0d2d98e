import { hasDescriptors } from './descriptors.ts';

/** Node reads all the files that a module imports at once. */
const DESCRIPTORS_TO_IMPORT = 16;
/** For what imports zod. */
export const DESCRIPTORS_FOR_LIBRARIES = 96;

const loaders: (() => unknown)[] = [];

/** For code that is loaded while traffic flows, rather than while a config is built. */
export function later<T>(load: () => T): () => T {
  let loaded: T | undefined;
  const once = (): T => (loaded ??= load());
  loaders.push(once);
  return once;
}

/**
 * As `later`, for `import()`. Node remembers a failed import for good, so none begins while descriptors are short: the
 * call rejects, and the next one tries again.
 */
export function importLater<T>(load: () => Promise<T>, descriptors = DESCRIPTORS_TO_IMPORT): () => Promise<T> {
  const once = later(load);
  let hasBegun = false;
  return () => {
    hasBegun ||= hasDescriptors(descriptors);
    return hasBegun ? once() : Promise.reject(new Error('too few file descriptors are left to load more code'));
  };
}

/** Before the process becomes a user who may be unable to read that code. */
export async function loadAllNow(): Promise<void> {
  // What is loaded may add to the list.
  for (const load of loaders) await load();
}
