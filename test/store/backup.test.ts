import * as fs from 'node:fs';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { UsageError } from '../../src/base/errors.ts';
import { makeBackup, readBackup } from '../../src/operator/moving/backup.ts';
import { restoreInto } from '../../src/operator/moving/restore.ts';
import { parseLink } from '../../src/protocols/shadowsocks/link.ts';
import { serve, stop, winnow } from '../helpers/cli.ts';
import { tempFolder } from '../helpers/net.ts';
import { newInvite, newKey, tempStore } from '../helpers/store.ts';

const PLAIN_HEAD = Buffer.from('WINNOWBK\x01\x00');
const plain = (text) => Buffer.concat([PLAIN_HEAD, gzipSync(text)]);

async function usedStore() {
  const store = await tempStore();
  await store.updateSettings(() => ({ host: 'old.example.com', port: 8388, certificate: { cert: 'c\nc', key: 'k' } }));
  await store.addKey(newKey({ name: 'Мама\n🙂'.repeat(9000), dataLimit: { bytes: 5, period: 'monthly', day: 31 } }));
  await store.addKey(newKey({ id: 'x', port: 443, prefix: '\x16\0', reset: { day: 1, bytes: 2 }, disabled: true }));
  const rows = [20_000, 20_003].map((day) => ({ keyId: 'x', day, up: 2 ** 40, down: day }));
  await store.addUsage({ node: 'n', sequence: 1, rows });
  await store.addInvite(newInvite('u'));
  await store.addApiKey({ id: 'h', name: 'helper', hash: 'x', createdAt: 1 });
  return store;
}

test('a backup holds all of a store, and restores under a new host', async () => {
  const [store, other] = [await usedStore(), await tempStore()];
  await other.reportNode({ id: 'n', seenAt: 1, revision: 9, host: 'stale', port: 1, inviteUrl: 'https://stale' });
  await restoreInto(other, await readBackup(await makeBackup(store)), 'new.example.com');
  const contents = await store.dump();
  expect(await other.dump()).toEqual({ ...contents, settings: { ...contents.settings, host: 'new.example.com' } });
  expect(await other.usageByDay(0)).toHaveLength(2);
  expect(await other.nodes()).toEqual([
    { id: 'n', seenAt: 1, revision: 0, host: 'new.example.com', port: 8388, stopped: true },
  ]);
});

test('an encrypted one opens with its passphrase alone, however that is composed, and only unaltered', async () => {
  const store = await usedStore();
  const bytes = await makeBackup(store, 'caf\u00e9 ');
  expect(await readBackup(bytes, 'cafe\u0301')).toEqual(await store.dump());
  expect(() => gunzipSync(bytes.subarray(38, -16))).toThrow();
  await expect(readBackup(bytes)).rejects.toThrow('is encrypted');
  await expect(readBackup(bytes, 'cafe')).rejects.toThrow('passphrase is wrong');
  bytes[bytes.length - 1] ^= 1;
  await expect(readBackup(bytes, 'caf\u00e9')).rejects.toThrow('damaged');
  await expect(makeBackup(store, ' ')).rejects.toThrow('empty');
  await expect(readBackup(await makeBackup(store), 'caf\u00e9')).rejects.toThrow('not encrypted');
});

test('a file that is cut short, altered, newer or too large is refused with the cause', async () => {
  const bytes = await makeBackup(await usedStore());
  const text = gunzipSync(bytes.subarray(PLAIN_HEAD.length)).toString();
  for (const length of [0, 8, 9, 10, 20, 500, bytes.length - 1]) {
    await expect(readBackup(bytes.subarray(0, length))).rejects.toThrow(UsageError);
  }
  const flipped = Buffer.from(bytes);
  flipped[bytes.length - 6] ^= 1;
  for (const [bad, cause] of [
    [flipped, 'damaged or cut short'],
    [Buffer.from('SQLite format 3\0'), 'not a backup'],
    [Buffer.from('WINNOWBK\x02\x00'), 'newer winnow'],
    [plain(''), 'no settings'],
    [plain(`${text}["other",{}]\n`), 'line 7'],
    [plain(text.replace('"port":443', '"port":"443"')), 'line 3, in "port"'],
    [plain(text.replace('[20000,', '[20004,')), 'line 4, in "days"'],
    [plain(Buffer.alloc(17 * 2 ** 20)), 'longer line'],
  ]) {
    await expect(readBackup(bad)).rejects.toThrow(cause);
  }
  await expect(readBackup(bytes, undefined, 100_000)).rejects.toThrow('unpacks to more');
});

test('a running server is backed up, and serves the same key from another folder under a new name', async () => {
  const [old, work, data] = [await serve(), tempFolder(), tempFolder()];
  const [file, passphraseFile] = [join(work, 'server.backup'), join(work, 'words')];
  fs.writeFileSync(passphraseFile, '\ufeffopen sesame\r\n', 'utf16le');
  const made = await winnow(['backup', file, '--data', old.data, '--passphrase-file', passphraseFile]);
  expect(made).toMatchObject({ status: 0, stderr: '', stdout: expect.stringContaining('It is encrypted') });
  expect(fs.statSync(file).mode & 0o777).toBe(0o600);

  const restore = (...flags) => winnow(['restore', file, ...flags], { env: { WINNOW_PASSPHRASE: 'open sesame' } });
  await (await tempStore(data)).addKey(newKey());
  const refusals = await Promise.all([
    restore('--data', old.data, '--replace'),
    restore('--data', data),
    winnow(['backup', join(old.data, 'winnow.db'), '--data', old.data, '--replace']),
  ]);
  expect(refusals).toMatchObject([
    { status: 1, stderr: expect.stringContaining('another winnow is using') },
    { status: 2, stderr: expect.stringContaining('holds a server already') },
    { status: 2, stderr: expect.stringContaining('is not a backup') },
  ]);

  await stop(old);
  expect(await restore('--data', data, '--replace', '--host', 'new.example.com')).toMatchObject({ status: 0 });
  expect((await (await tempStore(data)).settings()).port).toBe(old.address.port);
  const moved = await serve([], { data });
  expect(parseLink(moved.link)).toMatchObject({ host: 'new.example.com', password: parseLink(old.link).password });
}, 180_000);
