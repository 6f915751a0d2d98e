// The commands that do not listen, and the conventions that all commands share.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ROOT, winnow } from './helpers/cli.ts';
import { tempFolder } from './helpers/net.ts';
import { scanQr } from './helpers/qr.ts';

const LINK = 'ss://YWVzLTI1Ni1nY206cHc@127.0.0.1:8388';
const PARTS = { protocol: 'shadowsocks', host: '127.0.0.1', port: 8388, method: 'aes-256-gcm', password: 'pw' };
const FULL = `${LINK}/?plugin=obfs%3Btls%3Bhost%3Dexample.com&prefix=%16%03%C2%A8#%D0%94%D0%BE%D0%BC%20%C2%9B`;

function saved(content) {
  const path = join(tempFolder(), 'input');
  writeFileSync(path, content);
  return path;
}

test('--version names the data path, and says why if it is the portable one', async () => {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const words = { native: 'native data path', portable: 'portable data path: WINNOW_DATA_PATH asks for it' };
  for (const path of new Set([process.env.WINNOW_DATA_PATH, 'portable'])) {
    const { status, stdout } = await winnow(['--version'], { env: { WINNOW_DATA_PATH: path } });
    expect([status, stdout]).toEqual([0, `winnow ${version} (${words[path]})\n`]);
  }
});

test.each([
  '',
  'serve',
  'connect',
  'run',
  'check',
  'init',
  'link',
  'link decode',
  'link encode',
  'link qr',
  'shape',
  'shape fit',
  'shape random',
])('winnow %s --help has an example', async (command) => {
  const { status, stdout, stderr } = await winnow([...command.split(' ').filter(Boolean), '--help']);
  expect([status, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(new RegExp(`Examples?:\n  winnow ${command}`));
});

test('no command at all is wrong usage', async () => {
  expect(await winnow([])).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining('Usage:') });
});

test.each([
  [['serv'], /unknown command.*serve/],
  [['ss://aes-256-gcm:hunter2@127.0.0.1:1'], /unknown command/],
  [['link', "ss://aes-256-gcm:a' hunter2@127.0.0.1:1"], /unknown command/],
  [['link', 'encode', '--pasword=hunter2'], /unknown option '--pasword=/],
  [['link', 'encode', '-khunter2'], /unknown option '-k/],
  [['link', 'encode', '--password', 'hunter2'], /needs a host, a port/],
  [['link', 'encode', '--password-file', 'hunter2'], /--password-file: there is no such file/],
  [['link', 'encode', '{"password":hunter2}'], /not a JSON object/],
  [['link', 'encode', '{"pasword":"hunter2"}'], /no part "pasword"/],
  [['link', 'encode', JSON.stringify({ ...PARTS, password: 12345 })], /password: write it in quotes/],
  [['link', 'encode', JSON.stringify(PARTS), '--prefix-hex', '160'], /pairs of hex digits/],
  [['link', 'decode'], /no link/],
  [['link', 'decode', LINK, '--link-file', 'x'], /not both/],
  [['link', 'decode', 'ss://aes-256-gcm:hunter2@ss##@127.0.0.1:8388'], /%40.*%23/],
  [['link', 'qr', 'hunter2'], /not a Shadowsocks link/],
  [['link', 'qr', `${LINK}#${'a'.repeat(3000)}`], /too long/],
  [['connect', `${LINK}/?plugin=obfs-local`, '--listen', '127.0.0.1:0'], /needs the plugin "obfs-local"/],
  [['connect', '--listen', 'ss://aes-256-gcm:hunter2@127.0.0.1:1'], /--listen: .* not an address/],
])('wrong usage %# exits with 2 and one message without the secret', async (args, cause) => {
  const { status, stdout, stderr } = await winnow(args);
  expect([status, stdout]).toEqual([2, '']);
  expect(stderr).toMatch(/^winnow: .*\n$/);
  expect(stderr).toMatch(cause);
  expect(stderr).not.toContain('hunter2');
});

describe('link', () => {
  test('decode prints every part, and encode turns that back into the link', async () => {
    const { stdout } = await winnow(['link', 'decode', FULL]);
    expect(JSON.parse(stdout)).toEqual({
      ...PARTS,
      name: 'Дом \x9b',
      plugin: 'obfs',
      pluginOptions: 'tls;host=example.com',
      prefixHex: '1603a8',
    });
    expect(stdout).not.toContain('\x9b');
    expect((await winnow(['link', 'encode'], { input: stdout })).stdout).toBe(`${FULL}\n`);
  });

  test('encode takes flags, which override the JSON', async () => {
    const flags = ['--host', '127.0.0.1', '--port', '8388', '--method', 'AES-256-GCM'];
    const env = { WINNOW_PASSWORD: 'pw' };
    expect((await winnow(['link', 'encode', ...flags], { env })).stdout).toBe(`${LINK}\n`);
    const file = saved(JSON.stringify({ ...PARTS, password: 'old', name: 'Old' }));
    const changed = await winnow(['link', 'encode', file, '--name', 'New', '--password-file', saved('pw\r\n')]);
    expect(changed.stdout).toBe(`${LINK}#New\n`);
  });

  test.each([
    ['standard input', () => [['-'], { input: `${LINK}\n` }]],
    ['the environment', () => [[], { env: { WINNOW_LINK: LINK } }]],
    ['a file from Notepad', () => [['--link-file', saved(`\ufeff${LINK}\r\n\r\n`)]]],
    ['a file from PowerShell', () => [['--link-file', saved(Buffer.from(`\ufeff${LINK}\r\n`, 'utf16le'))]]],
  ])('a link comes from %s', async (_source, make) => {
    const [args, options] = make();
    expect(JSON.parse((await winnow(['link', 'decode', ...args], options)).stdout)).toEqual(PARTS);
  });

  test.each([
    [Buffer.from('ss://aes-256-gcm:caf\xe9@127.0.0.1:1', 'latin1'), 'save it as UTF-8'],
    [Buffer.alloc(100_000, 'a'), 'more than 64 KiB'],
  ])('a file that cannot be read for sure is refused (%#)', async (content, cause) => {
    const result = await winnow(['link', 'decode', '--link-file', saved(content)]);
    expect(result).toMatchObject({ status: 2, stderr: expect.stringContaining(cause) });
  });

  test('a password file with a second line is refused', async () => {
    const result = await winnow(['link', 'encode', JSON.stringify(PARTS), '--password-file', saved('# mine\npw\n')]);
    expect(result).toMatchObject({ status: 2, stderr: expect.stringContaining('several lines') });
  });

  test('qr draws the link as given, without what pasting added', async () => {
    const link = `${LINK}/?outline=1#Дом`;
    expect(scanQr((await winnow(['link', 'qr', ` "${link}"\n`])).stdout)).toBe(link);
  });
});
