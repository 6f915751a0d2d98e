import { expect, test } from 'vitest';
import { describeLimit, describeSize, readTermChanges, readTerms } from '../../src/cli/key-terms.ts';
import { checkTerms } from '../../src/operator/terms.ts';
import { expectEcho, serve, stop, winnow } from '../helpers/cli.ts';
import { start } from '../helpers/engine.ts';

const proxyThrough = async (link) =>
  (
    await start({ inbounds: { proxy: { type: 'proxy', listen: '127.0.0.1:0' } }, outbounds: { link }, default: 'link' })
  ).address('proxy');

test('keys and blocks are managed while the server runs, and while it does not', { timeout: 120_000 }, async () => {
  const server = await serve(['--allow-private', '--host', '127.0.0.1']);
  const run = (...words) => winnow([...words, '--data', server.data]);
  const json = async (...words) => JSON.parse((await run(...words, '--json')).stdout);

  const added = await json('key', 'add', 'Tablet\x1b[2J', '--limit', '5GB/month:15', '--speed', '1gbit');
  expect(added).toMatchObject({ id: '1', state: 'active', limit: { bytes: 5e9, period: 'monthly', day: 15 } });
  const old = await proxyThrough(added.accessUrl);
  await expectEcho(old);

  const rotated = await json('key', 'set', 'Tablet\x1b[2J', '--rotate', '--speed', 'none');
  expect(rotated.password).not.toBe(added.password);
  expect(rotated.speed).toBeUndefined();
  await expectEcho(await proxyThrough(rotated.accessUrl));
  await stop(server);

  expect((await run('key', 'list')).stdout).toMatch(
    /^ID +STATE.*\n0 .*\n1 +active +\d+ +800kB +5GB\/month:15 +- +Tablet\\u001b\[2J\n$/,
  );
  expect(await json('key', 'set', '1', '--disable', '--reset-usage')).toMatchObject({ state: 'disabled', used: 0 });
  expect(await json('key', 'rm', '1')).toEqual({ removed: '1' });
  expect(await run('key', 'show', '1')).toMatchObject({ status: 2, stderr: expect.stringContaining('no key has') });

  expect(await json('block', 'add', '6881 - 6889', 'Example.ORG', '2001:db8::/32')).toEqual({
    ports: ['25', '6881-6889'],
    domains: ['example.org'],
    networks: ['2001:db8::/32'],
  });
  expect((await run('block', 'rm', '25', 'example.org')).stdout).toBe(
    'KIND     BLOCKED\nport     6881-6889\nnetwork  2001:db8::/32\n',
  );
});

test('terms are read as they are shown', () => {
  for (const limit of ['50GB/30d', '1.5MB/month:31', '0B/total']) {
    expect(describeLimit(readTerms({ limit }).dataLimit)).toBe(limit);
  }
  expect(describeSize(999_999)).toBe('1MB');
  expect(readTerms({ expires: '2030-01-31', port: 'none' })).toEqual({ expiresAt: Date.parse('2030-02-01T00:00Z') });
  expect(readTermChanges({ port: 'none' }).port).toBe(null);
});

test.each([
  [{ expires: '2030-02-30' }, 'is not a date'],
  [{ limit: '50GB/week' }, '--limit: write it as in'],
  [{ limit: '50GB/month:32' }, 'the day of the month'],
  [{ addresses: 'many' }, 'the number of addresses'],
  [{ shape: '/etc/passwd' }, 'a shape is'],
  [{ speed: '10' }, 'is not a rate'],
  [{ method: 'aes-128-gcm', prefixHex: '00'.repeat(9) }, 'too little random salt'],
  [{ method: 'rc4-md5' }, 'rc4-md5'],
])('%j is refused', (flags, message) => {
  expect(() => checkTerms(readTerms(flags))).toThrow(message);
});
