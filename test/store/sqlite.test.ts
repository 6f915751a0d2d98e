import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { MIGRATIONS, migrate } from '../../src/operator/store/migrations.ts';
import { openStore } from '../../src/operator/store/open.ts';
import { openSqlite } from '../../src/operator/store/sqlite.ts';
import { loadDriver } from '../../src/operator/store/sqlite-driver.ts';
import { memoryLog, tempFolder } from '../helpers/net.ts';
import { newKey, tempStore } from '../helpers/store.ts';
import { storeContract } from './contract.ts';

const FILES = ['winnow.db', 'winnow.db-shm', 'winnow.db-wal'];
const statsIn = (folder) => FILES.map((name) => fs.statSync(join(folder, name)));

function databaseIn(folder) {
  const database = openSqlite(join(folder, 'winnow.db'));
  onTestFinished(() => database.close());
  return database;
}

describe('the contract', () =>
  storeContract(() => {
    const folder = tempFolder();
    return () => tempStore(folder);
  }));

test('a commit goes through the log and is synced', async () => {
  const ask = (name) => databaseIn(tempFolder()).transaction((writer) => writer.query(`PRAGMA ${name}`));
  expect([await ask('journal_mode'), await ask('synchronous')]).toEqual([
    [{ journal_mode: 'wal' }],
    [{ synchronous: 2 }],
  ]);
});

test('migrations run once, in order, all or none; then an older program is refused', async () => {
  const folder = tempFolder();
  const [store, database] = [await tempStore(folder), databaseIn(folder)];
  const key = await store.addKey(newKey());
  const second = vi.fn((writer) => writer.run('CREATE TABLE later (n INTEGER)'));
  const third = (writer) => writer.run('INSERT INTO later VALUES (3)');

  await expect(migrate(database, [...MIGRATIONS, second, (writer) => writer.run('wrong')])).rejects.toThrow('syntax');
  await expect(database.query('SELECT * FROM later')).rejects.toThrow('no such table');
  for (const _ of [1, 2]) await migrate(database, [...MIGRATIONS, second, third]);
  expect(await database.query('SELECT * FROM later')).toEqual([{ n: 3 }]);
  expect(await store.key(key.id)).toEqual(key);
  await expect(tempStore(folder)).rejects.toThrow(/written by a newer winnow .*upgrade/);
});

test('a damaged store is named, and left as it is', async () => {
  const source = tempFolder();
  const store = await tempStore(source);
  await store.addKey(newKey());
  await store.close();
  const whole = fs.readFileSync(join(source, 'winnow.db'));
  async function keysOf(bytes) {
    const path = join(tempFolder(), 'winnow.db');
    fs.writeFileSync(path, bytes);
    try {
      return await (await tempStore(join(path, '..'))).keys();
    } finally {
      expect(fs.readFileSync(path).equals(bytes)).toBe(true);
    }
  }
  expect((await keysOf(whole)).total).toBe(1);
  const scribbled = Buffer.from(whole).fill(0x55, 4096 * 5, 4096 * 9);
  for (const bytes of [Buffer.from('not a database\n'.repeat(50)), whole.subarray(0, 10_000), scribbled]) {
    await expect(keysOf(bytes)).rejects.toThrow(/winnow\.db is damaged.*winnow restore/);
  }
});

test('a store that is only to be opened is not made', async () => {
  const folder = tempFolder();
  await expect(openStore({ folder, log: memoryLog(), create: false })).rejects.toThrow('there is no server in');
  expect(fs.readdirSync(folder)).toEqual([]);
});

test("the files are for the folder's owner alone, even if root makes them", async () => {
  const folder = tempFolder();
  if (process.getuid() === 0) fs.chownSync(folder, 4321, 4321);
  await tempStore(folder);
  const expected = FILES.map(() => [0o600, fs.statSync(folder).uid]);
  expect(statsIn(folder).map(({ mode, uid }) => [mode & 0o777, uid])).toEqual(expected);
});

test('files that were copied in with a wide mode are closed to others', async () => {
  const folder = tempFolder();
  await tempStore(folder);
  for (const name of FILES) fs.chmodSync(join(folder, name), 0o644);
  await tempStore(folder);
  expect(statsIn(folder).map(({ mode }) => mode & 0o777)).toEqual([0o600, 0o600, 0o600]);
});

test("the runtime's SQLite comes first, without its warning; then libsql; then a remedy", () => {
  const warn = vi.spyOn(process, 'emitWarning');
  onTestFinished(() => warn.mockRestore());
  const having = (modules) => (name) => {
    if (!(name in modules)) throw Object.assign(new Error(), { code: 'MODULE_NOT_FOUND' });
    if (name === 'node:sqlite') process.emitWarning('SQLite is an experimental feature');
    return modules[name];
  };
  expect(loadDriver(having({ 'node:sqlite': { DatabaseSync: 'own' }, libsql: 'other' }))).toBe('own');
  expect(warn).not.toHaveBeenCalled();
  expect(process.emitWarning).toBe(warn);
  expect(loadDriver(having({ libsql: 'other' }))).toBe('other');
  expect(() => loadDriver(having({}))).toThrow(/libsql did not load.*Node\.js 22\.13/);
});
