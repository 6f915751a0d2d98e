const SLOTS = 16_384;

interface Entry {
  /** A session's id, or else the client's host. */
  readonly client: string;
  readonly port: number;
  readonly key: string;
  readonly id: string;
}

/** By the low bits of a source port. Looking up a kept text costs a fraction of building and hashing a new one. */
let recent: (Entry | undefined)[] | undefined;

/** A 2022 session keeps its mapping when the client's address changes. */
export function mappingId(key: string, session: string | undefined, host: string, port: number): string {
  const client = session ?? host;
  recent ??= new Array(SLOTS);
  const entry = recent[port % SLOTS];
  if (entry?.port === port && entry.client === client && entry.key === key) return entry.id;
  const id = session ? `${session} ${key}` : `${host}:${port} ${key}`;
  recent[port % SLOTS] = { client, port, key, id };
  return id;
}
