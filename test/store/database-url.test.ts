import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { UsageError } from '../../src/base/errors.ts';
import { readDatabase } from '../../src/cli/database-flags.ts';
import { parsePostgresUrl } from '../../src/operator/store/postgres-url.ts';
import { tempFolder } from '../helpers/net.ts';

afterEach(() => vi.unstubAllEnvs());

test.each([
  ['postgres://u:secret@db.example.com/w', 'db.example.com:5432/w', 'verify-full'],
  ['postgresql://u:secret@localhost.example.com:6/w', 'localhost.example.com:6/w', 'verify-full'],
  ['postgres://localhost/w?host=db.example.com&password=secret', 'db.example.com:5432/w', 'verify-full'],
  ['postgres://db/w?sslmode=disable', 'db:5432/w', 'disable'],
  ['postgres://u:se@cret@[::1]/w', '[::1]:5432/w', 'disable'],
  ['postgres://localhost/w?ssl=true', 'localhost:5432/w', 'verify-full'],
  ['postgres://localhost/w?sslrootcert=ca.pem', 'localhost:5432/w', 'verify-full'],
  ['postgres:///w?host=/run/postgresql', '/run/postgresql:5432/w', 'disable'],
])('%s is named without its secret, and has TLS unless it is local or says otherwise', (url, place, mode) => {
  vi.stubEnv('PGPORT', '');
  const { name, connectionString } = parsePostgresUrl(url);
  expect([name, new URL(connectionString).searchParams.get('sslmode')]).toEqual([`PostgreSQL at ${place}`, mode]);
});

test.each([
  ['', 'begins with postgres://'],
  ['host=db password=secret', 'begins with postgres://'],
  ['postgres://u:12/secret@db/w', 'percent-encode'],
  ['postgres://u:12#secret@db/w', 'percent-encode'],
  ['postgres://u:12?secret@db/w', 'percent-encode'],
  ['postgres://u:secret%@db/w', 'percent-encode'],
  ['postgres://u:secret@db:99999/w', 'host and port'],
  ['postgres://u:secret@db', 'names no database'],
  ['postgres:///w', 'names no host'],
  ['postgres://u:secret@db/w?host=localhost&host=db', 'host more than once'],
  ['postgres://u:secret@db/w?sslmode=prefer', 'sslmode has to be'],
])('"%s" is refused, and not quoted', async (database, cause) => {
  const error = await readDatabase({ database }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UsageError);
  expect(error.message).toContain(cause);
  expect(error.message).not.toContain('secret');
});

test('the URL comes from a flag or a file, or else from the environment', async () => {
  const databaseFile = join(tempFolder(), 'url');
  writeFileSync(databaseFile, '\ufeffpostgres://db/file\r\n', 'utf16le');
  vi.stubEnv('WINNOW_DATABASE', 'postgres://db/variable');
  expect(await readDatabase({})).toBe('postgres://db/variable');
  expect(await readDatabase({ databaseFile })).toBe('postgres://db/file');
  expect(await readDatabase({ database: 'postgres://db/flag' })).toBe('postgres://db/flag');
  await expect(readDatabase({ database: 'postgres://db/flag', databaseFile })).rejects.toThrow('not both');
  vi.stubEnv('WINNOW_DATABASE', '');
  await expect(readDatabase({})).rejects.toThrow('WINNOW_DATABASE');
});
