// The store, on any `Database`.
import type { ApiKey, Invite, NodeReport, Patch, Settings } from '../model.ts';
import { type Database, numberOf, type Reader, record, records, type Writer } from './database.ts';
import { addInvite, claimInvite, expireInvite, listInvites, readInvite } from './invite-rows.ts';
import * as keyRows from './key-rows.ts';
import { migrate } from './migrations.ts';
import { type Changes, Conflict, type Contents, type Store } from './store.ts';
import { addUsage, dumpUsage, loadUsage, usageByDay, usageByKey, usageSequence } from './usage.ts';

const MAX_NODES = 1000;
const REPLACED = ['access_keys', 'removed_keys', 'usage_totals', 'usage_marks', 'usage_days', 'invites', 'api_keys'];

function patched<T extends object>(old: T, patch: Patch<Partial<T>>): T {
  const given = Object.entries(patch).filter(([, value]) => value !== undefined);
  const fields = Object.entries({ ...old, ...Object.fromEntries(given) });
  return Object.fromEntries(fields.filter(([, value]) => value !== null)) as T;
}

const readApiKeys = (reader: Reader): Promise<ApiKey[]> =>
  records(reader, 'SELECT body FROM api_keys ORDER BY created_at, id');

async function addApiKey(writer: Writer, apiKey: ApiKey): Promise<void> {
  const values = [apiKey.id, apiKey.createdAt, JSON.stringify(apiKey)];
  const added = await writer.run('INSERT INTO api_keys VALUES (?, ?, ?) ON CONFLICT DO NOTHING', values);
  if (!added) throw new Conflict('id');
}

/** Returns the new revision. */
async function writeSettings(writer: Writer, settings: Settings): Promise<number> {
  await writer.run('UPDATE settings SET body = ?', [JSON.stringify(settings)]);
  return keyRows.nextRevision(writer);
}

async function reportNode(writer: Writer, node: NodeReport): Promise<void> {
  const body = JSON.stringify(node);
  if (await writer.run('UPDATE nodes SET seen_at = ?, body = ? WHERE id = ?', [node.seenAt, body, node.id])) return;
  await writer.run(
    'INSERT INTO nodes VALUES (?, ?, ?) ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at, body = excluded.body',
    [node.id, node.seenAt, body],
  );
  await writer.run(`DELETE FROM nodes WHERE id NOT IN (SELECT id FROM nodes ORDER BY seen_at DESC LIMIT ${MAX_NODES})`);
}

async function dump(reader: Reader): Promise<Contents> {
  const keys = await keyRows.readAllKeys(reader);
  const ids = keys.map(({ id }) => id);
  return {
    settings: await keyRows.readSettings(reader),
    nextKeyId: await keyRows.readNextKeyId(reader),
    keys,
    usage: await dumpUsage(reader, ids),
    invites: await records<Invite>(reader, 'SELECT body FROM invites ORDER BY place'),
    apiKeys: await readApiKeys(reader),
  };
}

async function load(writer: Writer, { settings, nextKeyId, keys, usage, invites, apiKeys }: Contents): Promise<void> {
  const ids = keys.map(({ id }) => id);
  for (const table of REPLACED) await writer.run(`DELETE FROM ${table}`);
  const revision = await writeSettings(writer, settings);
  await writer.run('UPDATE server SET forgotten = revision, next_key_id = ?', [nextKeyId]);
  await keyRows.loadKeys(writer, keys, revision);
  await loadUsage(writer, usage, ids);
  for (const invite of invites) await addInvite(writer, invite);
  for (const apiKey of apiKeys) await addApiKey(writer, apiKey);
}

/** Takes over `database`, and closes it if it cannot be used. */
export async function openSqlStore(database: Database): Promise<Store> {
  try {
    await migrate(database);
  } catch (error) {
    await database.close();
    throw error;
  }
  const { transaction, snapshot } = database;

  const now = async (reader: Reader): Promise<number> =>
    database.clock ? numberOf(reader, `SELECT ${database.clock} AS n`) : Date.now();

  /** A transaction that may make a new revision. */
  async function revise<T>(work: (writer: Writer) => Promise<T>, isNews = (_: T): boolean => true): Promise<T> {
    const result = await transaction(work);
    if (isNews(result)) database.announce();
    return result;
  }

  /** The database's era when every key was last read. */
  let era: number | undefined;

  async function changesAfter(known: number): Promise<Changes> {
    const none = await keyRows.noChangesAfter(database, known);
    if (none && era === database.era?.()) return none;
    const [changes, readIn] = await snapshot(async (reader) => {
      const current = database.era?.();
      return [await keyRows.changesAfter(reader, current === era ? known : 0), current] as const;
    });
    era = readIn;
    return changes;
  }

  return {
    settings: () => keyRows.readSettings(database),
    updateSettings: (change) =>
      revise(async (writer) => {
        const old = await keyRows.readSettings(writer);
        await writeSettings(writer, patched(old, change(old)));
        return keyRows.readSettings(writer);
      }),

    keys: (query = {}) => snapshot((reader) => keyRows.findKeys(reader, query)),
    key: (id) => keyRows.readKey(database, id),
    keyByToken: (token) => record(database, 'SELECT body FROM access_keys WHERE token = ?', [token]),
    addKey: (key) => revise((writer) => keyRows.addKey(writer, key)),
    updateKey: (id, change) =>
      revise(async (writer) => {
        const old = await keyRows.readKey(writer, id);
        return (
          old && keyRows.writeKey(writer, { ...patched(old, change(old)), id }, await keyRows.nextRevision(writer))
        );
      }, Boolean),
    removeKey: (id) => revise((writer) => keyRows.removeKey(writer, id), Boolean),

    revision: () => keyRows.readRevision(database),
    changesAfter,
    watch: database.watch,
    broadcast: database.broadcast,
    listen: database.listen,

    addUsage: database.addUsage ?? ((batch) => transaction((writer) => addUsage(writer, batch))),
    usageSequence: (node) => usageSequence(database, node),
    usageByKey: (fromDay, keyIds) => snapshot((reader) => usageByKey(reader, fromDay, keyIds)),
    usageByDay: (fromDay, keyId) => usageByDay(database, fromDay, keyId),

    addInvite: (invite) => transaction((writer) => addInvite(writer, invite)),
    invite: (uuid) => readInvite(database, uuid),
    invites: (page) => snapshot((reader) => listInvites(reader, page)),
    expireInvite: (uuid, now) => transaction((writer) => expireInvite(writer, uuid, now)),
    claimInvite: (hash, now, makeKey) =>
      revise(
        (writer) => claimInvite(writer, hash, now, makeKey),
        (claim) => 'key' in claim,
      ),
    async purgeInvites(time) {
      await transaction((writer) => writer.run('DELETE FROM invites WHERE ends_at < ?', [time]));
    },

    apiKeys: () => readApiKeys(database),
    addApiKey: (apiKey) => transaction((writer) => addApiKey(writer, apiKey)),
    removeApiKey: (id) =>
      transaction(async (writer) => (await writer.run('DELETE FROM api_keys WHERE id = ?', [id])) > 0),

    nodes: () => records(database, 'SELECT body FROM nodes ORDER BY seen_at DESC, id'),
    async reportNode(node) {
      const seenAt = node.isInFleet ? await now(database) : node.seenAt;
      await database.apart((writer) => reportNode(writer, { ...node, seenAt }));
    },
    async removeNode(id) {
      await transaction((writer) => writer.run('DELETE FROM nodes WHERE id = ?', [id]));
    },
    now: () => now(database),

    dump: () => snapshot(dump, { isLong: true }),
    async load(contents) {
      await transaction((writer) => load(writer, contents), { isLong: true });
      database.announce();
    },
    close: database.close,
  };
}
