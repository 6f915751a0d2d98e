// What makes `run` reload, and what it does when that fails.
import { appendFileSync, existsSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { expectEcho, serve, spawnCli, startCli, stop } from './helpers/cli.ts';
import { folderWith, saved } from './helpers/config.ts';
import { eventually, tcpEcho, tempFolder } from './helpers/net.ts';
import { CONNECT, socks5Ask, socks5Connect } from './helpers/socks.ts';

const OPEN = 'inbounds: {p: {type: proxy, listen: "127.0.0.1:0"}}\n';
const BLOCK = 'rules: [{cidr: [127.0.0.0/8], use: block}]\n';
const LISTED = `${OPEN}lists: {l: {file: list.txt}}\nrules: [{list: [l], use: block}]\n`;

const run = (path, options?) => startCli(['run', path, '--data', tempFolder()], options);

async function passes({ address }) {
  const { reply } = await socks5Ask(address, CONNECT, await tcpEcho()).catch(() => ({}));
  return reply?.code === 0;
}

/** Makes a change, and returns the line of the log that answers it. */
async function after(running, change) {
  const from = running.stderr.length;
  change();
  return (await running.until(() => /^.* (reloaded|cannot reload).*\n/m.exec(running.stderr.slice(from))))[0];
}

function replace(path, create) {
  create(`${path}.new`);
  renameSync(`${path}.new`, path);
}

test('a file that is written in place or renamed over is reloaded, and open connections go on', async () => {
  const path = saved(OPEN);
  const running = await run(path);
  const peer = await socks5Connect(running.address, await tcpEcho());
  expect(await after(running, () => appendFileSync(path, BLOCK))).toContain(`reloaded cause=${path}`);
  expect(await passes(running)).toBe(false);
  await after(running, () => replace(path, (draft) => writeFileSync(draft, OPEN)));
  expect(await passes(running)).toBe(true);
  peer.write('still');
  expect(String(await peer.read(5))).toBe('still');
  expect(running.stderr.match(/listening/g)).toHaveLength(1);
});

test('a link that is swapped further up the path counts as a change', async () => {
  const folder = folderWith({ 'one/config.yaml': OPEN, 'two/config.yaml': OPEN + BLOCK });
  symlinkSync('one', join(folder, '..data'));
  symlinkSync('..data/config.yaml', join(folder, 'config.yaml'));
  const running = await run(folder);
  await after(running, () => replace(join(folder, '..data'), (draft) => symlinkSync('two', draft)));
  expect(await passes(running)).toBe(false);
});

test('fragments come and go, and a new inbound is announced', async () => {
  const folder = folderWith({ 'a.yaml': OPEN });
  const running = await run(folder);
  await after(running, () => writeFileSync(join(folder, 'b.yaml'), BLOCK + OPEN.replace('p:', 'q:')));
  expect(await passes(running)).toBe(false);
  expect(running.stderr).toContain('listening inbound=q');
  await after(running, () => rmSync(join(folder, 'b.yaml')));
  expect(await passes(running)).toBe(true);
});

test('a broken, empty or missing file changes nothing and is reported once, and its repair is picked up', async () => {
  const path = saved(OPEN);
  const running = await run(path);
  const taken = OPEN.replace(':0', `:${(await tcpEcho()).port}`);
  for (const [change, problem] of [
    [() => writeFileSync(path, `${OPEN + BLOCK}defualt: block`), `${path}:3:1: unknown key`],
    [() => writeFileSync(path, `${OPEN + BLOCK}default: nowhere\nlog: {format: json}`), `${path}:3:10: default`],
    [() => writeFileSync(path, taken + BLOCK), 'listen'],
    [() => writeFileSync(path, ''), 'is empty'],
    [() => rmSync(path), 'no such file'],
  ]) {
    const line = await after(running, change);
    expect(line).toContain(' error cannot reload, so nothing has changed');
    expect(line).toContain(problem);
    expect(await passes(running)).toBe(true);
  }
  expect(await after(running, () => writeFileSync(path, OPEN + BLOCK))).toContain('reloaded');
  expect(await passes(running)).toBe(false);
  expect(running.stderr.match(/cannot reload/g)).toHaveLength(5);
});

test('a file that the config names is watched, even before it exists', async () => {
  const path = saved(OPEN);
  const list = join(dirname(path), 'list.txt');
  const running = await run(path);
  expect(await after(running, () => writeFileSync(path, LISTED))).toContain(`cannot read ${list}`);
  expect(await after(running, () => writeFileSync(list, '127.0.0.0/8\n'))).toContain(`reloaded cause=${list}`);
  expect(await passes(running)).toBe(false);
  await after(running, () => writeFileSync(list, 'a.test\n'));
  expect(await passes(running)).toBe(true);
});

test('SIGHUP reloads, and keeps a config that came from standard input', async () => {
  const running = await run('-', { input: OPEN });
  expect(await after(running, () => running.child.kill('SIGHUP'))).toContain('reloaded cause=SIGHUP');
  await expectEcho(running.address);
  expect((await stop(running)).status).toBe(0);
});

test('the log follows the config, and SIGUSR1 reopens its file', async () => {
  const path = saved(`${OPEN}log: {file: winnow.log}`);
  const file = join(dirname(path), 'winnow.log');
  const running = spawnCli(['run', path, '--data', tempFolder()]);
  await running.until(() => existsSync(file) && readFileSync(file, 'utf8').includes('listening'));
  renameSync(file, `${file}.1`);
  running.child.kill('SIGUSR1');
  await running.until(() => existsSync(file));
  writeFileSync(path, `${OPEN}log: {file: winnow.log, format: json}`);
  await eventually(() => expect(JSON.parse(readFileSync(file, 'utf8'))).toMatchObject({ message: 'reloaded' }));
  expect((await stop(running)).stderr).toBe('');
});

test("SIGUSR1 does not open Node's inspector in a command without a config", async () => {
  const server = await serve([], { env: { NODE_OPTIONS: '--inspect-port=127.0.0.1:0' } });
  server.child.kill('SIGUSR1');
  server.child.kill('SIGHUP');
  await server.until(() => server.stderr.includes('SIGHUP'));
  expect(await stop(server)).toMatchObject({ status: 0, stderr: expect.not.stringMatching(/debugger|inspector/i) });
});
