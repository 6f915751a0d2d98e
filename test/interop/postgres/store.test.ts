import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { openStore } from '../../../src/operator/store/open.ts';
import { openPostgres } from '../../../src/operator/store/postgres.ts';
import { parsePostgresUrl } from '../../../src/operator/store/postgres-url.ts';
import { MAX_BROADCAST_BYTES, Unreachable } from '../../../src/operator/store/store.ts';
import { winnow } from '../../helpers/cli.ts';
import { memoryLog, tempFolder } from '../../helpers/net.ts';
import { postgresStore } from '../../helpers/postgres.ts';
import { newInvite, newKey, tempStore } from '../../helpers/store.ts';
import { certificate } from '../../helpers/tls.ts';
import { handOver, launchPostgres } from '../../peers/postgres.ts';
import { storeContract } from '../../store/contract.ts';

const times = (count, make) => Array.from({ length: count }, (_, at) => make(at));
const eventually = (assertion) => vi.waitFor(assertion, { timeout: 30_000, interval: 20 });
const failureOf = (promise) => promise.then(expect.unreachable, (error) => error);

let server = null;
beforeAll(async () => {
  server = await launchPostgres();
});
afterAll(() => server?.stop());

/** All of them start at once, on an empty database. */
async function nodes(count) {
  const url = await server.newDatabase();
  return Promise.all(times(count, () => postgresStore(url)));
}

function databaseAt(url, patienceMs?) {
  const database = openPostgres(parsePostgresUrl(url), patienceMs);
  onTestFinished(database.close);
  return database;
}

describe('the contract', () =>
  storeContract(async () => {
    const url = await server.newDatabase();
    return () => postgresStore(url);
  }));

test('nodes add usage to the same keys in any order, while one is removed, and the totals are exact', async () => {
  const stores = await nodes(4);
  const keys = times(40, (at) => newKey({ id: `"k,{${at}}\\` }));
  await stores[0].load({ ...(await stores[0].dump()), keys });
  async function flush(store, at) {
    for (let sequence = 1; sequence <= 12; sequence++) {
      const rows = keys.map(({ id }) => ({ keyId: id, day: (at + sequence) % 3, up: 1, down: 2 ** 33 }));
      const batch = { node: `n${at}`, sequence, rows: at % 2 ? rows : rows.reverse() };
      // As when an answer is lost, and the batch goes again on another connection.
      await Promise.all([store, stores[(at + 1) % 4]].map((each) => each.addUsage(batch)));
      if (at === 0 && sequence === 6) await store.removeKey(keys[0].id);
    }
  }
  await Promise.all(stores.map(flush));
  const bytes = (count) => ({ up: count, down: count * 2 ** 33 });
  expect(await stores[0].usageByKey(1)).toEqual(new Map(keys.slice(1).map(({ id }) => [id, bytes(32)])));
  expect(await stores[0].usageByDay(0)).toEqual(times(3, (day) => ({ day, ...bytes(39 * 16) })));
});

test('a follower that reads while others write misses no revision', async () => {
  const [follower, ...writers] = await nodes(4);
  const written = Promise.all(times(45, (at) => writers[at % 3].addKey(newKey())));
  const seen = [];
  for (let revision = 0; revision < 46; ) {
    const changes = await follower.changesAfter(revision);
    seen.push(...changes.keys.map(({ id }) => id));
    revision = changes.revision;
  }
  await written;
  expect(seen).toEqual(times(45, String));
});

test('after a crash the store opens again, listens again, and reads every key', async () => {
  const url = await server.newDatabase();
  const [store, other] = [await postgresStore(url), await postgresStore(url)];
  const [heard, echo, changed] = [vi.fn(), vi.fn(), vi.fn()];
  store.listen(heard);
  store.watch(changed);
  other.listen(echo);
  const isHeard = (text) =>
    eventually(() => other.broadcast(text).then(() => expect(heard).toHaveBeenCalledWith(text)));
  await isHeard('x'.repeat(MAX_BROADCAST_BYTES));
  await expect(other.broadcast('é'.repeat(4000))).rejects.toThrow('too long');
  const key = await other.addKey(newKey());
  const { revision } = await store.changesAfter(0);
  expect((await store.changesAfter(revision)).isWhole).toBe(false);

  await server.kill();
  for (const attempt of [() => store.revision(), () => store.addKey(newKey()), () => postgresStore(url)]) {
    const error = await failureOf(attempt());
    expect(error).toBeInstanceOf(Unreachable);
    expect(inspect(error)).not.toContain('not-for');
  }
  changed.mockClear();
  await server.restart();
  await isHeard('again');
  await eventually(() => expect(changed).toHaveBeenCalled());
  expect(await store.changesAfter(revision)).toMatchObject({ isWhole: true, revision, keys: [key] });
  expect((await store.changesAfter(revision)).isWhole).toBe(false);
  expect(await (await postgresStore(url)).key('0')).toEqual(key);
  expect(echo).not.toHaveBeenCalled();
});

test('a database that hangs fails all who wait with one timeout, and holds up no close', async () => {
  const [database, idle] = [databaseAt(server.url, 700), databaseAt(server.url)];
  await eventually(() => Promise.all([database, idle].map((each) => each.query('SELECT 1'))));
  server.freeze();
  onTestFinished(server.thaw);
  const waiting = times(20, () => failureOf(database.query('SELECT 1')));
  const [connecting] = await Promise.all([failureOf(database.transaction(async () => {})), idle.close()]);
  const [first, ...others] = new Set(await Promise.all(waiting));
  expect([first.message, connecting.message]).toEqual(times(2, () => expect.stringContaining('no answer in 0.7 s')));
  expect(others).toEqual([]);
  server.thaw();
  await eventually(() => database.query('SELECT 1'));
});

test('a node that freezes in a transaction loses it, and the others go on', async () => {
  const [frozen, store] = [databaseAt(server.url, 700), await postgresStore(server.url)];
  const stall = async (writer) => {
    await writer.run('UPDATE server SET next_key_id = 77');
    await store.addKey(newKey());
  };
  await eventually(async () => {
    await expect(frozen.transaction(stall)).rejects.toThrow(Unreachable);
    expect((await store.keys()).keys).toMatchObject([{ id: '0' }]);
  });
});

test('a wrong password, a missing database and an empty one are told apart from an outage', async () => {
  const open = (database) => failureOf(openStore({ folder: '', database, log: memoryLog(), create: false }));
  for (const [url, cause] of [
    [server.url.replace('not-for', 'not-for-x'), 'password authentication failed'],
    [`${server.url}_none`, 'does not exist'],
    [await server.newDatabase(), 'there is no server in PostgreSQL at 127.0.0.1'],
  ]) {
    const error = await open(url);
    expect(error.message).toContain(cause);
    expect(error).not.toBeInstanceOf(Unreachable);
    expect(inspect(error)).not.toContain('not-for');
  }
});

test('TLS is never dropped, and the certificate has to be for that very host', async () => {
  const ask = (options, host = server.host) =>
    databaseAt(`${server.url.replace(server.host, host)}?${options}`).query(
      'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()',
    );
  await expect(ask('sslmode=require')).rejects.toThrow('does not support SSL');
  const [{ data_directory: folder }] = await server.sql('SHOW data_directory');
  const { cert, key } = certificate('IP:127.0.0.1').pems;
  for (const [name, pem] of Object.entries({ 'server.crt': cert, 'server.key': key })) {
    writeFileSync(join(folder, name), pem, { mode: 0o600 });
    handOver(join(folder, name));
  }
  await server.sql('ALTER SYSTEM SET ssl = on');
  await server.sql('SELECT pg_reload_conf()');
  await eventually(() => ask('sslmode=require'));
  const trusting = `sslmode=verify-full&sslrootcert=${join(folder, 'server.crt')}`;
  expect(await ask(trusting)).toEqual([{ ssl: true }]);
  await expect(ask('sslmode=verify-full')).rejects.toThrow(/self.signed.*sslrootcert/);
  await expect(ask(trusting, '127.1')).rejects.toThrow('does not match');
});

test('backup and restore move a server into PostgreSQL and out again', async () => {
  const [first, second, work, url] = [tempFolder(), tempFolder(), tempFolder(), await server.newDatabase()];
  const [there, back, urlFile] = ['there', 'back', 'url'].map((name) => join(work, name));
  const source = await tempStore(first);
  for (const name of ['Мама', 'a\0b']) await source.addKey(newKey({ name }));
  await source.addUsage({
    node: 'n',
    sequence: 1,
    rows: times(3, (day) => ({ keyId: '1', day, up: 1, down: 2 ** 40 })),
  });
  await source.addInvite(newInvite('u'));
  writeFileSync(urlFile, `${url}\n`);
  const env = { WINNOW_DATABASE: url };
  const succeeds = async (...call) => expect(await winnow(...call)).toMatchObject({ status: 0, stderr: '' });

  await succeeds(['backup', there, '--data', first]);
  await succeeds(['restore', there, '--database', url]);
  const shared = await postgresStore(url);
  await shared.reportNode({ id: 'n', seenAt: Date.now() + 600_000, revision: 1, host: 'example.com', port: 1 });
  const [busy, unclear] = await Promise.all([
    winnow(['restore', there, '--replace', '--database-file', urlFile]),
    winnow(['restore', there, '--replace', '--data', second], { env }),
  ]);
  expect(busy).toMatchObject({ status: 1, stderr: expect.stringContaining('stop every node') });
  expect(unclear).toMatchObject({ status: 2, stderr: expect.stringContaining('leave one out') });
  await shared.removeNode('n');
  await succeeds(['backup', back], { env });
  await succeeds(['restore', back, '--data', second]);

  const contents = await source.dump();
  expect([await shared.dump(), await (await tempStore(second)).dump()]).toEqual([contents, contents]);
});
