// A released migration never changes: add the next one. A record is kept whole as JSON in `body`, and the other columns
// are what it is looked up by, so a new optional field needs none.
import { randomBytes, randomUUID } from 'node:crypto';
import type { Settings } from '../model.ts';
import { type Database, numberOf, type Writer } from './database.ts';
import { Unreachable } from './store.ts';

export type Migration = (writer: Writer, database: Database) => Promise<void>;

function firstSettings(): Settings {
  return {
    serverId: randomUUID(),
    createdAt: Date.now(),
    name: 'winnow',
    apiPrefix: randomBytes(16).toString('base64url'),
    hashKey: randomBytes(32).toString('base64url'),
    metricsEnabled: false,
    blocks: { ports: ['25'], domains: [], networks: [] },
  };
}

async function createTables(writer: Writer, { clustered, routines = [] }: Database): Promise<void> {
  const bytes = 'up BIGINT NOT NULL, down BIGINT NOT NULL';
  for (const sql of [
    // One row. Changes up to the revision `forgotten` can no longer be listed.
    'CREATE TABLE server (revision BIGINT NOT NULL, forgotten BIGINT NOT NULL, next_key_id BIGINT NOT NULL)',
    'CREATE TABLE settings (body TEXT NOT NULL)',
    `CREATE TABLE access_keys (
      place BIGINT NOT NULL UNIQUE, revision BIGINT NOT NULL, id TEXT NOT NULL PRIMARY KEY, token TEXT NOT NULL,
      port INTEGER NOT NULL, password TEXT NOT NULL, folded_name TEXT NOT NULL, body TEXT NOT NULL,
      UNIQUE (port, password))`,
    'CREATE INDEX keys_by_revision ON access_keys (revision)',
    'CREATE INDEX keys_by_token ON access_keys (token)',
    'CREATE TABLE removed_keys (revision BIGINT NOT NULL PRIMARY KEY, id TEXT NOT NULL)',
    `CREATE TABLE usage_totals (key_id TEXT NOT NULL PRIMARY KEY, day INTEGER NOT NULL, ${bytes}) ${clustered}`,
    `CREATE TABLE usage_marks (key_id TEXT NOT NULL, day INTEGER NOT NULL, ${bytes}, PRIMARY KEY (key_id, day))
      ${clustered}`,
    `CREATE TABLE usage_days (day INTEGER NOT NULL PRIMARY KEY, ${bytes})`,
    `CREATE TABLE usage_batches (node TEXT NOT NULL PRIMARY KEY, sequence BIGINT NOT NULL) ${clustered}`,
    `CREATE TABLE invites (
      place BIGINT NOT NULL UNIQUE, uuid TEXT NOT NULL PRIMARY KEY, short_hash TEXT NOT NULL UNIQUE,
      long_hash TEXT NOT NULL UNIQUE, created_at BIGINT NOT NULL, ends_at BIGINT NOT NULL, body TEXT NOT NULL)`,
    'CREATE INDEX invites_by_age ON invites (created_at, place)',
    'CREATE TABLE api_keys (id TEXT NOT NULL PRIMARY KEY, created_at BIGINT NOT NULL, body TEXT NOT NULL)',
    'CREATE TABLE nodes (id TEXT NOT NULL PRIMARY KEY, seen_at BIGINT NOT NULL, body TEXT NOT NULL)',
    'INSERT INTO server VALUES (1, 1, 0)',
    ...routines,
  ]) {
    await writer.run(sql);
  }
  await writer.run('INSERT INTO settings VALUES (?)', [JSON.stringify(firstSettings())]);
}

/** Each one's number is its place here, from 1. */
export const MIGRATIONS: readonly Migration[] = [createTables];

/** Applies all that are missing, or none. */
export async function migrate(database: Database, migrations = MIGRATIONS): Promise<void> {
  const latest = 'SELECT max(version) AS n FROM migrations';
  // Most opens need no write, and so need not wait for one. Any real fault shows again below.
  const found = await numberOf(database, latest).catch((error) =>
    error instanceof Unreachable ? Promise.reject(error) : 0,
  );
  if (found === migrations.length) return;
  await database.transaction(async (writer) => {
    await writer.run('CREATE TABLE IF NOT EXISTS migrations (version INTEGER NOT NULL PRIMARY KEY)');
    const version = await numberOf(writer, latest);
    if (version > migrations.length) {
      throw new Error(
        `${database.name} was written by a newer winnow (store version ${version}; this one knows up to ` +
          `${migrations.length}): upgrade winnow`,
      );
    }
    for (const [index, migration] of migrations.entries()) {
      if (index < version) continue;
      await migration(writer, database);
      await writer.run('INSERT INTO migrations VALUES (?)', [index + 1]);
    }
  });
}
