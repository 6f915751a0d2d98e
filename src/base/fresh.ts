/** Wraps `read` so that it runs on demand, and again only once its result is `maxAgeMs` old. Needs no timer. */
export function keptFresh<T>(maxAgeMs: number, read: () => T): () => T {
  let value: T;
  let readAt = -Infinity;
  return () => {
    const now = performance.now();
    if (now - readAt >= maxAgeMs) {
      value = read();
      readAt = now;
    }
    return value;
  };
}
