// What `serve` prints, and what it keeps in its data folder.
import { chmodSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseLink } from '../src/protocols/shadowsocks/link.ts';
import { serve, startCli, stop, winnow } from './helpers/cli.ts';
import { tcpEcho, tempFolder } from './helpers/net.ts';
import { scanQr } from './helpers/qr.ts';

const PASSWORD = 'correct horse battery staple';
const serveOnce = (data, flags = [], options?) =>
  winnow(['serve', '--data', data, '--listen', '127.0.0.1', ...flags], options);
const modeOf = (path) => statSync(path).mode & 0o777;

test('the first run prints a link and its QR code, and later runs have the same key and port', async () => {
  const state = tempFolder();
  const first = await startCli(['serve', '--listen', '127.0.0.1'], { env: { XDG_STATE_HOME: state } });
  const { stdout, stderr } = await stop(first, 'SIGKILL');
  const [link] = stdout.split('\n');
  expect(scanQr(stdout)).toBe(link);
  expect(parseLink(link)).toEqual({
    ...first.address,
    method: 'chacha20-ietf-poly1305',
    password: expect.stringMatching(/^[\w-]{22,}$/),
  });
  expect(stderr).toMatch(/warn the link's host is a guess.*--host/);
  const [panelUrl, port] = /https:\/\/127\.0\.0\.1:(\d+)\/\S+\/panel\//.exec(stdout);
  expect(stdout).toContain(`ssh -N -L ${port}:127.0.0.1:${port} `);

  const data = join(state, 'winnow');
  expect(await serve([], { data, listen: '127.0.0.1' })).toMatchObject({ link, panelUrl });
  expect(modeOf(data)).toBe(0o700);
  for (const name of readdirSync(data)) expect([name, modeOf(join(data, name))]).toEqual([name, 0o600]);
});

test('--json prints one line, and --host goes into the link without a warning', async () => {
  const data = tempFolder();
  chmodSync(data, 0o755);
  const server = await serve(['--host', '2001:db8::1', '--method', '2022-blake3-aes-128-gcm'], { data });
  const { stdout, stderr } = await stop(server);
  const { link: key, apiUrl, certSha256 } = server;
  expect(stdout).toBe(
    `${JSON.stringify({ key, apiUrl, certSha256, panelUrl: `${apiUrl}/panel/`, inviteUrl: null })}\n`,
  );
  expect(certSha256).toMatch(/^[\dA-F]{64}$/);
  expect(parseLink(server.link)).toMatchObject({ host: '2001:db8::1', method: '2022-blake3-aes-128-gcm' });
  expect(stderr).not.toContain('warn');
  expect(modeOf(data)).toBe(0o700);
});

test('a folder that holds other things keeps its mode, with a warning', async () => {
  const data = tempFolder();
  writeFileSync(join(data, 'notes'), '');
  chmodSync(data, 0o755);
  expect((await serve([], { data })).stderr).toContain('chmod 700');
  expect([modeOf(data), modeOf(join(data, 'winnow.db'))]).toEqual([0o755, 0o600]);
});

test('a method or password may repeat the stored key, but not contradict it', async () => {
  const file = join(tempFolder(), 'password');
  writeFileSync(file, `\ufeff${PASSWORD}\r\n`);
  const first = await serve(['--method', 'aes-256-gcm', '--password-file', file]);
  const { data } = first;
  const key = { method: 'aes-256-gcm', password: PASSWORD };
  expect(parseLink(first.link)).toMatchObject(key);
  await stop(first);

  for (const [flags, env] of [
    [['--method', 'aes-128-gcm'], {}],
    [['--password', 'hunter2'], {}],
    [[], { WINNOW_PASSWORD: 'hunter2' }],
  ]) {
    const { status, stdout, stderr } = await serveOnce(data, flags, { env });
    expect([status, stdout]).toEqual([2, '']);
    expect(stderr).toContain('differs from that of the stored key 0');
    expect(stderr).not.toMatch(/hunter2|horse/);
  }
  const again = await serve(['--method', 'AES-256-GCM'], { data, env: { WINNOW_PASSWORD: PASSWORD } });
  expect(parseLink(again.link)).toMatchObject(key);
});

test('a damaged store is reported and left alone', async () => {
  const data = tempFolder();
  const [path, content] = [join(data, 'winnow.db'), 'hunter2 '.repeat(100)];
  writeFileSync(path, content);
  const { status, stdout, stderr } = await serveOnce(data);
  expect([status === 0, stdout]).toEqual([false, '']);
  expect(stderr).toContain(path);
  expect(readFileSync(path, 'utf8')).toBe(content);
});

test.each([
  [['--listen', '8388'], /--listen: write :8388/],
  [['--listen', '127.0.0.1:65536'], /--listen: .* not a port/],
  [['--host', 'example.com:8388'], /--host: .* not a host/],
  [['--host', '0.0.0.0'], /--host: no client can reach/],
  [['--admin', 'nowhere'], /--admin: .* not an address/],
  [['--listen', '127.0.0.1:8388', '--admin', '127.0.0.1:8388'], /different ports/],
  [['--acme'], /add --invites/],
  [['--method', 'rc4-md5'], /--method: rc4-md5 is a stream cipher/],
  [['--method', '2022-blake3-aes-256-gcm', '--password', 'hunter2'], /--password: .* 32 bytes in base64/],
  [['--password', ''], /password is empty/],
  [['--data', '/dev/null/state'], /cannot use .* for data/],
])('%j is wrong usage, and stores nothing', async (flags, cause) => {
  const data = tempFolder();
  const { status, stdout, stderr } = await serveOnce(data, flags);
  expect([status, stdout]).toEqual([2, '']);
  expect(stderr).toMatch(cause);
  expect(readdirSync(data)).toEqual([]);
});

test.each(['--listen', '--admin'])('a port for %s that is taken is a failure, and no link is printed', async (flag) => {
  const { port } = await tcpEcho();
  const { status, stdout, stderr } = await serveOnce(tempFolder(), ['--host', 'a.test', flag, `127.0.0.1:${port}`]);
  expect([status, stdout]).toEqual([1, '']);
  expect(stderr).toMatch(new RegExp(`^winnow: .*127.0.0.1:${port}.*\n$`));
});
