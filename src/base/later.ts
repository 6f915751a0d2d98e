const loaders: (() => unknown)[] = [];

/** For code that is loaded while traffic flows, rather than while a config is built. */
export function later<T>(load: () => T): () => T {
  let loaded: T | undefined;
  const once = (): T => (loaded ??= load());
  loaders.push(once);
  return once;
}

/** Before the process becomes a user who may be unable to read that code. */
export async function loadAllNow(): Promise<void> {
  // What is loaded may add to the list.
  for (const load of loaders) await load();
}
