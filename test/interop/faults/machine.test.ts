// The real program on a machine that fails. The namespace's mounts are the suite's own.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parseLink } from '../../../src/protocols/shadowsocks/link.ts';
import { adminClient } from '../../helpers/admin.ts';
import { expectEcho, serve, stop, WINNOW, winnow } from '../../helpers/cli.ts';
import { startClient } from '../../helpers/engine.ts';
import { eventually, tcpEcho, tempFolder } from '../../helpers/net.ts';
import { socks5Connect } from '../../helpers/socks.ts';

const SLOW = { timeout: 240_000 };
const FLAGS = ['--allow-private', '--workers', '1'];
const YEAR_MS = 365 * 86_400_000;

const logs = (run, text) => run.until(() => run.stderr.includes(text));
const setLimit = ({ child }, name, soft) => execFileSync('prlimit', ['--pid', `${child.pid}`, `--${name}=${soft}:`]);
const namesOf = async (server) => (await adminClient(server).get('/api/keys')).body.keys.map(({ name }) => name);

async function proxyTo(link) {
  const { host, port, method, password } = parseLink(link);
  return (await startClient({ host, port }, { method, password })).address('proxy');
}

/** An open connection, as a function that checks that it still works. */
async function lasting(proxy) {
  const peer = await socks5Connect(proxy, await tcpEcho());
  async function check() {
    peer.write('ping');
    expect(String(await peer.read(4))).toBe('ping');
  }
  await check();
  return check;
}

function smallDisk() {
  const path = tempFolder();
  execFileSync('mount', ['--no-mtab', '-t', 'tmpfs', '-o', 'size=4m', 'tmpfs', path]);
  onTestFinished(() => void execFileSync('umount', ['--no-mtab', '--lazy', path]));
  const filler = join(path, 'filler');
  return {
    data: join(path, 'data'),
    fill: () => expect(() => writeFileSync(filler, Buffer.alloc(4 << 20))).toThrow('ENOSPC'),
    free: () => rmSync(filler),
    remount: (mode) => execFileSync('mount', ['--no-mtab', '-o', `remount,bind,${mode}`, path]),
  };
}

async function expectRefusedStart(data, cause) {
  const { status, stdout, stderr } = await winnow(['serve', '--data', data, '--listen', '127.0.0.1:0', ...FLAGS]);
  expect({ status, stdout }).toEqual({ status: 1, stdout: '' });
  expect(stderr.trim().split('\n').at(-1)).toMatch(cause);
}

test('without descriptors, what is open goes on, and the API and reloads come back', SLOW, async () => {
  const config = join(tempFolder(), 'more.json');
  writeFileSync(config, '{}');
  const server = await serve([...FLAGS, '--config', config]);
  const proxy = await proxyTo(server.link);
  const check = await lasting(proxy);
  const [, limit] = /open files +(\d+)/.exec(readFileSync(`/proc/${server.child.pid}/limits`, 'utf8'));

  // Enough for a request, but not for all the files that the API's first use loads.
  setLimit(server, 'nofile', readdirSync(`/proc/${server.child.pid}/fd`).length + 6);
  expect((await adminClient(server).get('/api/keys')).status).toBe(500);
  await logs(server, 'too few file descriptors');

  setLimit(server, 'nofile', 3);
  await logs(server, 'no file descriptors are left');
  writeFileSync(config, '{"rules": [{"port": [25], "use": "block"}]}');
  await logs(server, 'cannot reload, so nothing has changed');
  expect(server.stderr).toContain('EMFILE');
  await check();
  expect((await winnow(['key', 'add', 'Ann', '--data', server.data])).status).toBe(0);

  setLimit(server, 'nofile', limit);
  await logs(server, 'file descriptors are free again');
  server.child.kill('SIGHUP');
  await logs(server, ' reloaded ');
  expect(await namesOf(server)).toContain('Ann');
  await expectEcho(proxy);
  await check();
});

test('a full or read-only disk and an emptied store are reported, and lose nothing acknowledged', SLOW, async () => {
  const disk = smallDisk();
  const server = await serve(FLAGS, { data: disk.data });
  const admin = adminClient(server);
  const proxy = await proxyTo(server.link);
  const names = await namesOf(server);
  async function add(name) {
    const { status } = await admin.post('/api/keys', { name });
    if (status < 300) names.push(name);
    return status;
  }
  const used = async (at) =>
    (await adminClient(at).get('/api/usage?key=0')).body.days.reduce((sum, { up }) => sum + up, 0);
  const recoveries = () => server.stderr.split('usage is being saved again').length - 1;

  // A file system that turns read-only refuses writes to files that are open, which a remount cannot bring about.
  const refusing = { fill: () => setLimit(server, 'fsize', 0), free: () => setLimit(server, 'fsize', 'unlimited') };
  for (const [round, [fault, cause]] of [
    [disk, 'the disk is full'],
    [refusing, 'check the disk'],
  ].entries()) {
    fault.fill();
    expect(await add('refused')).toBe(500);
    await expectEcho(proxy);
    await server.until(() => new RegExp(`cannot save usage.*${cause}`).test(server.stderr));
    if (fault === refusing) await logs(server, 'cannot save the replay history');
    fault.free();
    await server.until(() => recoveries() > round);
    expect(await add(`after ${round}`)).toBeLessThan(300);
  }
  await logs(server, 'the replay history is being saved again');
  await eventually(async () => expect(await used(server)).toBe(400_000), 15_000);
  await stop(server, 'SIGKILL');

  disk.remount('ro');
  await expectRefusedStart(disk.data, /data\/(winnow\.db|replay-history) .*disk/);
  disk.remount('rw');
  disk.fill();
  await expectRefusedStart(disk.data, /winnow\.db .*disk/);
  disk.free();
  const again = await serve(FLAGS, { data: disk.data });
  expect([await namesOf(again), await used(again)]).toEqual([names, 400_000]);
  expect(again.stderr).not.toContain('missing or empty');
  await stop(again);

  truncateSync(join(disk.data, 'winnow.db'));
  writeFileSync(join(disk.data, 'replay-history'), 'something else');
  const emptied = await serve(FLAGS, { data: disk.data });
  expect(emptied.stderr).toContain('the store is missing or empty');
  expect(emptied.stderr).toContain('the replay history is damaged');
});

test('a clock that jumps both ways is reported, and leaves keys and connections as they were', SLOW, async () => {
  const file = join(tempFolder(), 'shift');
  const [node, ...words] = WINNOW;
  const command = [node, '--import', new URL('shifted-clock.js', import.meta.url).href, ...words];
  const server = await serve(FLAGS, { command, env: { CLOCK_SHIFT: file } });
  const jumps = () => server.stderr.match(/the clock has jumped.*seconds=-?\d{8}\n/g) ?? [];
  async function shift(ms) {
    const before = jumps().length;
    writeFileSync(file, `${ms}`);
    server.child.kill('SIGUSR2');
    await server.until(() => jumps().length > before);
  }
  const admin = adminClient(server);
  const { body: key } = await admin.post('/api/keys', { expiresAt: Date.now() + YEAR_MS / 2 });
  const [steady, expiring] = [await proxyTo(server.link), await proxyTo(key.accessUrl)];
  const check = await lasting(steady);
  const peer = await socks5Connect(expiring, await tcpEcho());
  peer.write('ping');
  await peer.read(4);

  await shift(YEAR_MS);
  await eventually(() => expect(peer.state).not.toBe('open'), 15_000);
  await check();
  for (const ms of [0, -YEAR_MS]) {
    await shift(ms);
    // Its reply waits until the store's state is in effect.
    await admin.post('/api/keys', {});
    await expectEcho(expiring);
    await check();
  }
  expect(server.stderr).not.toContain(' error ');
});
