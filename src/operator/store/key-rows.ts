// Keys, and the log of their changes: each key bears the revision that last wrote it, and removals are listed apart.
import type { Key, NodeReport, Settings } from '../model.ts';
import { insertAll, numberOf, pageOf, type Reader, record, records, type Value, type Writer } from './database.ts';
import { type Changes, Conflict, type KeyQuery, type NewKey } from './store.ts';
import { removeUsage } from './usage.ts';

/** A follower that is further behind than this many revisions may have to read every key again. */
const REMEMBERED_REVISIONS = 1000;
const KEYS_PER_QUERY = 500;

const fold = (text: string): string => text.normalize('NFKC').toLowerCase().replaceAll('ς', 'σ').replaceAll('\0', ' ');

export const readRevision = (reader: Reader): Promise<number> => numberOf(reader, 'SELECT revision AS n FROM server');
export const readNextKeyId = (reader: Reader): Promise<number> =>
  numberOf(reader, 'SELECT next_key_id AS n FROM server');
export const readSettings = async (reader: Reader): Promise<Settings> =>
  (await record(reader, 'SELECT body FROM settings')) as Settings;
export const readKey = (reader: Reader, id: string): Promise<Key | undefined> =>
  record(reader, 'SELECT body FROM access_keys WHERE id = ?', [id]);

export async function nextRevision(writer: Writer): Promise<number> {
  await writer.run('UPDATE server SET revision = revision + 1');
  return readRevision(writer);
}

export async function readAllKeys(reader: Reader): Promise<Key[]> {
  const keys: Key[] = [];
  for (let after: number | undefined = 0; after !== undefined; ) {
    const rows: { place: number; body: string }[] = await reader.query(
      `SELECT place, body FROM access_keys WHERE place > ? ORDER BY place LIMIT ${KEYS_PER_QUERY}`,
      [after],
    );
    for (const { body } of rows) keys.push(JSON.parse(body));
    after = rows[KEYS_PER_QUERY - 1]?.place;
  }
  return keys;
}

export async function findKeys(reader: Reader, query: KeyQuery): Promise<{ keys: Key[]; total: number }> {
  const { search, offset, limit } = query;
  if (!search && !offset && limit === undefined) {
    const keys = await readAllKeys(reader);
    return { keys, total: keys.length };
  }
  // Unlike LIKE, this gives no character a meaning.
  const from = `FROM access_keys ${search ? "WHERE id = ? OR replace(folded_name, ?, '') <> folded_name" : ''}`;
  const values = search ? [search, fold(search)] : [];
  return {
    keys: await records(reader, `SELECT body ${from} ORDER BY place LIMIT ? OFFSET ?`, [...values, ...pageOf(query)]),
    total: await numberOf(reader, `SELECT count(*) AS n ${from}`, values),
  };
}

function columnsOf(key: Key, revision: number): Value[] {
  return [revision, key.id, key.token, key.port ?? 0, key.password, fold(key.name), JSON.stringify(key)];
}

/** A key without a port, which is stored as 0, is served on the main port of every node. */
async function portsMeeting(reader: Reader, port: number): Promise<number[]> {
  const holders = await records<Settings | NodeReport>(
    reader,
    'SELECT body FROM settings UNION ALL SELECT body FROM nodes',
  );
  const main = new Set(holders.flatMap((holder) => holder.port ?? []));
  if (port === 0) return [0, ...main];
  return main.has(port) ? [0, port] : [port];
}

/** Or revoking one of the two would leave the password working. */
async function refuseTwin(reader: Reader, { id, port = 0, password }: Key): Promise<void> {
  const holder = 'SELECT id FROM access_keys WHERE port = ? AND password = ?';
  const [own] = await reader.query<{ id: string }>(holder, [port, password]);
  // A pair that a move of the main port has brought together must stay open to change, above all to being disabled.
  if (own?.id === id) return;
  for (const each of await portsMeeting(reader, port)) {
    const [twin] = await reader.query<{ id: string }>(holder, [each, password]);
    if (twin && twin.id !== id) throw new Conflict('password');
  }
}

/** Adds it at the end, or replaces the key of that id in its place. */
export async function writeKey(writer: Writer, key: Key, revision: number): Promise<Key> {
  await refuseTwin(writer, key);
  await writer.run(
    `INSERT INTO access_keys VALUES ((SELECT coalesce(max(place), 0) + 1 FROM access_keys), ?, ?, ?, ?, ?, ?, ?)
      ON CONFLICT (id) DO UPDATE SET revision = excluded.revision, token = excluded.token, port = excluded.port,
      password = excluded.password, folded_name = excluded.folded_name, body = excluded.body`,
    columnsOf(key, revision),
  );
  return JSON.parse(JSON.stringify(key));
}

/** Into an empty table. */
export async function loadKeys(writer: Writer, keys: readonly Key[], revision: number): Promise<void> {
  if (new Set(keys.map(({ id }) => id)).size < keys.length) throw new Conflict('id');
  if (new Set(keys.map(({ port = 0, password }) => `${port} ${password}`)).size < keys.length)
    throw new Conflict('password');
  function* rows(): Generator<Value[]> {
    for (const [at, key] of keys.entries()) yield [at + 1, ...columnsOf(key, revision)];
  }
  await insertAll(writer, 'access_keys', rows());
}

async function takeId(writer: Writer): Promise<string> {
  let id = await readNextKeyId(writer);
  while (await readKey(writer, String(id))) id++;
  await writer.run('UPDATE server SET next_key_id = ?', [id + 1]);
  return String(id);
}

export async function addKey(writer: Writer, { id, ...rest }: NewKey): Promise<Key> {
  if (id !== undefined && (await readKey(writer, id))) throw new Conflict('id');
  return writeKey(writer, { id: id ?? (await takeId(writer)), ...rest }, await nextRevision(writer));
}

export async function removeKey(writer: Writer, id: string): Promise<boolean> {
  if (!(await writer.run('DELETE FROM access_keys WHERE id = ?', [id]))) return false;
  await removeUsage(writer, id);
  const revision = await nextRevision(writer);
  await writer.run('INSERT INTO removed_keys VALUES (?, ?)', [revision, id]);
  const tooOld = revision - REMEMBERED_REVISIONS;
  if (await writer.run('DELETE FROM removed_keys WHERE revision <= ?', [tooOld])) {
    await writer.run('UPDATE server SET forgotten = ?', [tooOld]);
  }
  return true;
}

/** In one statement, since every node asks every second. Nothing if there are changes. */
export async function noChangesAfter(reader: Reader, known: number): Promise<Changes | undefined> {
  const settings = await record<Settings>(reader, 'SELECT body FROM settings, server WHERE revision = ?', [known]);
  return settings && { revision: known, isWhole: false, keys: [], removed: [], settings };
}

export async function changesAfter(reader: Reader, known: number): Promise<Changes> {
  const revision = await readRevision(reader);
  const settings = await readSettings(reader);
  if (known > revision || known < (await numberOf(reader, 'SELECT forgotten AS n FROM server'))) {
    return { revision, isWhole: true, keys: await readAllKeys(reader), removed: [], settings };
  }
  const keys = await records<Key>(reader, 'SELECT body FROM access_keys WHERE revision > ? ORDER BY revision', [known]);
  const removed = await reader.query<{ id: string }>(
    `SELECT DISTINCT id FROM removed_keys r WHERE revision > ?
      AND NOT EXISTS (SELECT 1 FROM access_keys WHERE id = r.id)`,
    [known],
  );
  return { revision, isWhole: false, keys, removed: removed.map(({ id }) => id), settings };
}
