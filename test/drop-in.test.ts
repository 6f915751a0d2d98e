import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join, resolve } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { core } from '../src/net/core.ts';
import { expectEcho, ROOT, spawnCli, startCli, stop, WINNOW, winnow } from './helpers/cli.ts';
import { startClient } from './helpers/engine.ts';
import { command, managerClient } from './helpers/manager.ts';
import { closedPort, eventually, sleep, tcpClient, tcpEcho, tempFolder } from './helpers/net.ts';

const method = 'aes-256-gcm';
const SERVER = ['ss-server', '-s', '127.0.0.1', '-k', 'pw', '-m', method];
const isolated = (env = {}) => ({ env: { XDG_STATE_HOME: tempFolder(), ...env } });
const expectServes = async (address, password = 'pw') =>
  expectEcho((await startClient(address, { method, password })).address('proxy'));

function fileWith(content, path = join(tempFolder(), 'config.json')) {
  writeFileSync(path, JSON.stringify(content));
  return path;
}

test('SIGHUP reloads the file under the same flags, and a stray word is not shown', async () => {
  const settings = {
    server: '127.0.0.9',
    server_port: (await tcpEcho()).port,
    method: 'aes-128-gcm',
    password: 'first',
  };
  const file = fileWith(settings);
  const flags = [
    '-c',
    file,
    '-s127.0.0.1',
    '-up0',
    '-m',
    method,
    '--mtu',
    '1400',
    '--reuse',
    '-l1080',
    'half-a-secret',
  ];
  const server = await startCli(['ss-server', ...flags], isolated());
  expect(server.address.host).toBe('127.0.0.1');
  for (const name of ['--mtu', '--reuse-port', '-l'])
    expect(server.stderr).toMatch(new RegExp(`${name}(: this)? has no effect`));
  expect(server.stderr).toContain('belong to no flag');
  expect(server.stderr).not.toContain('half-a-secret');
  await expectServes(server.address, 'first');

  fileWith({ ...settings, password: 'second' }, file);
  server.child.kill('SIGHUP');
  await server.until(() => server.stderr.includes('reloaded'));
  await expectServes(server.address, 'second');
  expect((await stop(server)).status).toBe(0);
});

test("without any flag it reads the user's file", async () => {
  const folder = tempFolder();
  mkdirSync(join(folder, 'shadowsocks-libev'));
  fileWith(
    { server: '127.0.0.1', server_port: 0, password: 'pw', method },
    join(folder, 'shadowsocks-libev/config.json'),
  );
  await expectServes((await startCli(['ss-server'], isolated({ XDG_CONFIG_HOME: folder }))).address);
});

test('outline-ss-server names what it does not honour, and reloads on SIGHUP alone', async () => {
  const address = await closedPort();
  const file = fileWith({ keys: [] });
  const flags = [`-config=${file}`, '--replay_history', '10', '-udptimeout', '1m30s', '-verbose'];
  const server = spawnCli(['outline-ss-server', ...flags], isolated());
  await server.until(() => server.stderr.includes('running'));
  expect(server.stderr).toContain('-replay_history has no effect');
  const listeners = [{ type: 'tcp', address: `127.0.0.1:${address.port}` }];
  fileWith({ services: [{ listeners, keys: [{ id: 'ann', cipher: method, secret: 'pw' }] }] }, file);
  await sleep(1200);
  expect(server.stderr).not.toContain('reloaded');
  server.child.kill('SIGHUP');
  await server.until(() => server.stderr.includes('reloaded'));
  await tcpClient(address);
});

test.each([
  [[...SERVER, '-p', '8388x'], 'the command line: -p: '],
  [[...SERVER, '-p0', '-A'], '-A: one-time auth'],
  [[...SERVER, '-p0', '-m', 'aes-256-cfb'], 'WINNOW_ALLOW_STREAM_CIPHERS'],
  [[...SERVER, '-p0', '-a', 'no-such-user'], /-a: .*"no-such-user"/],
  [['outline-ss-server', '-config=x', '-udptimeout', '5'], '-udptimeout: '],
])('%j is wrong usage', async (args, message) => {
  const { status, stderr } = await winnow(args, isolated());
  expect(stderr).toMatch(message);
  expect(status).toBe(2);
});

test.each(['ss-server', 'ss-local', 'ss-tunnel', 'ss-manager', 'outline-ss-server'])(
  '%s answers to a symbolic link, with an example in its help',
  async (name) => {
    const link = join(tempFolder(), name);
    symlinkSync(resolve(ROOT, WINNOW.at(-1)), link);
    const { status, stdout } = await winnow(['--help'], { command: [...WINNOW.slice(0, -1), link] });
    expect(status).toBe(0);
    expect(stdout).toMatch(new RegExp(`^Usage: ${name} .*Example.*winnow ${name} -`, 's'));
  },
);

test('installing makes no such link', () => {
  expect(Object.keys(JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8')).bin)).toEqual(['winnow']);
});

test('-f returns once the server listens, and a second start fails without touching the pid file', async () => {
  const [address, pidFile] = [await closedPort(), join(tempFolder(), 'pid')];
  const args = [...SERVER, `-p${address.port}`, '-f', pidFile];
  const first = await winnow(args, isolated());
  const pid = Number(readFileSync(pidFile, 'utf8'));
  expect(pid).toBeGreaterThan(1);
  onTestFinished(async () => {
    process.kill(pid);
    await eventually(() => expect(tcpClient(address)).rejects.toThrow('ECONNREFUSED'));
  });
  expect(first).toMatchObject({ status: 0, stderr: expect.stringContaining('listening') });
  // It logs this, with nobody left to read.
  process.kill(pid, 'SIGHUP');

  const second = await winnow(args, isolated());
  expect(second).toMatchObject({ status: 1, stderr: expect.stringContaining('another program uses that port') });
  expect(readFileSync(pidFile, 'utf8')).toBe(String(pid));
  await expectServes(address);
});

test('-f leaves no server behind a pid file that cannot be written', async () => {
  const address = await closedPort();
  const result = await winnow([...SERVER, `-p${address.port}`, '-f', join(tempFolder(), 'missing/pid')], isolated());
  expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining('cannot write the pid file') });
  await expect(tcpClient(address)).rejects.toThrow('ECONNREFUSED');
});

test('-f passes on the status of wrong usage, and writes no pid file', async () => {
  const folder = tempFolder();
  const result = await winnow([...SERVER, '-f', join(folder, 'pid')], isolated());
  expect(result).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('the command line: "server_port" is missing'),
  });
  expect(readdirSync(folder)).toEqual([]);
});

describe('-a', () => {
  const isRoot = process.getuid?.() === 0 && existsSync('/proc/self/status');
  const idOf = (flag) => execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }).trim();

  test.runIf(isRoot)('becomes the user with its groups alone, and keeps its state and its socket', async () => {
    const folder = tempFolder();
    chmodSync(folder, 0o755);
    const flags = ['-s', '127.0.0.1', '-m', method, '-a', 'nobody', '-D', join(folder, 'work')];
    const socket = join(folder, 'work/.ss-manager.socks');
    const options = { env: { XDG_STATE_HOME: folder }, command: ['setpriv', '--groups', '0,4', ...WINNOW] };
    const manager = core
      ? spawnCli(['ss-manager', ...flags], options)
      : await startCli(['ss-manager', ...flags, '--manager-address', '127.0.0.1:0'], options);
    const [, data] = await manager.until(() => / running .*data=(\S+)\n/.exec(manager.stderr));

    const status = readFileSync(`/proc/${manager.child.pid}/status`, 'utf8');
    const idsOf = (name) =>
      [...new Set(new RegExp(`^${name}:(.*)`, 'm').exec(status)[1].trim().split(/\s+/))].join(' ');
    expect(['Uid', 'Gid', 'Groups'].map(idsOf)).toEqual(['-u', '-g', '-G'].map(idOf));

    const [{ send }, address] = [await managerClient(manager.address ?? socket), await closedPort()];
    if (core) expect(String(statSync(socket).uid)).toBe(idOf('-u'));
    // That user cannot write a reply to our Unix socket.
    send(command('add', { server_port: address.port, password: 'pw' }));
    await manager.until(() => manager.stderr.includes('added a port'));
    await expectServes(address);
    expect(await stop(manager)).toMatchObject({ status: 0, stderr: expect.not.stringContaining(' error ') });
    const history = readdirSync(data).filter((name) => name.startsWith('replay-history'));
    expect(history.map((name) => String(statSync(join(data, name)).uid))).toContain(idOf('-u'));
  });

  test.skipIf(isRoot)('needs root', async () => {
    const result = await winnow([...SERVER, '-p0', '-a', 'root'], isolated());
    expect(result).toMatchObject({ status: 2, stderr: expect.stringContaining('only root can') });
  });
});
