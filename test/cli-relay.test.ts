// `serve` and `connect` as running processes.
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import net from 'node:net';
import { expect, test } from 'vitest';
import { formatLink, parseLink } from '../src/protocols/shadowsocks/link.ts';
import { connect, expectEcho, serve, startCli, stop, WINNOW } from './helpers/cli.ts';
import { eventually, seededBytes, sleep, tcpClient, tcpEcho, tcpServer, tempFolder, udpEcho } from './helpers/net.ts';
import { socks5Associate, socks5Connect } from './helpers/socks.ts';
import { tempStore } from './helpers/store.ts';

async function pair(flags = ['--allow-private'], options?, clientOptions = options) {
  const server = await serve(flags, options);
  return { server, client: await connect(server.link, clientOptions) };
}

const importing = (code) => [
  WINNOW[0],
  '--import',
  `data:text/javascript,${encodeURIComponent(code)}`,
  ...WINNOW.slice(1),
];

async function expectRefused(proxy, target) {
  const peer = await socks5Connect(proxy, target);
  peer.write('hello');
  expect(await peer.rest()).toHaveLength(0);
  expect(target.connections).toHaveLength(0);
}

test.each(['chacha20-ietf-poly1305', '2022-blake3-aes-256-gcm'])(
  '%s relays, and no log holds the key',
  async (method) => {
    const debug = ['--log-level', 'debug'];
    const server = await serve(['--allow-private', '--method', method, ...debug]);
    const client = await startCli(['connect', '--listen', '127.0.0.1:0', ...debug], {
      env: { WINNOW_LINK: server.link },
    });
    await expectEcho(client.address);
    const association = await socks5Associate(client.address);
    association.send('ping', await udpEcho());
    expect(String((await association.next()).bytes)).toBe('ping');
    association.control.socket.destroy();

    const ends = [await stop(client, 'SIGINT'), await stop(server)];
    expect(ends).toMatchObject([{ status: 0, stdout: '' }, { status: 0 }]);
    for (const secret of [parseLink(server.link).password, server.link.slice(5, server.link.indexOf('@'))]) {
      for (const { stderr } of ends) expect(stderr).not.toContain(secret);
    }
  },
);

test('neither command loads the validator, nor does a resting server load its other libraries', async () => {
  const hook = `export function resolve(name, context, next) {
    if (/^(zod|hono|@hono|@peculiar)\\b/.test(name)) throw new Error(name + ' was loaded');
    return next(name, context);
  }`;
  const url = JSON.stringify(`data:text/javascript,${encodeURIComponent(hook)}`);
  // Not in the process that makes the certificate.
  const registering = `if (!process.execArgv.includes('--eval')) register(${url});`;
  const command = importing(`import { register } from 'node:module'; ${registering}`);
  await expectEcho((await pair(undefined, { command })).client.address);
  const control = spawnSync(command[0], [...command.slice(1), 'check', 'examples/client.yaml'], { encoding: 'utf8' });
  expect(control.stderr).toContain('zod was loaded');
});

test('private targets are refused without --allow-private', async () => {
  await expectRefused((await pair([])).client.address, await tcpEcho());
});

test('a first flight replayed after kill -9 meets silence', async () => {
  const server = await serve(['--allow-private'], { listen: '127.0.0.1' });
  const sent = [];
  const tap = await tcpServer((socket) => {
    const upstream = net.connect(server.address).on('error', () => {});
    socket
      .on('data', (bytes) => sent.push(bytes))
      .pipe(upstream)
      .pipe(socket);
  });
  const client = await connect(formatLink({ ...parseLink(server.link), port: tap.port }));
  const target = await tcpEcho();
  const peer = await socks5Connect(client.address, target);
  peer.write('once');
  await peer.read(4);
  const flight = Buffer.concat(sent);
  // The time is the promise under test.
  await sleep(2000);
  await stop(server, 'SIGKILL');

  const restarted = await serve(['--allow-private'], { data: server.data, listen: '127.0.0.1' });
  const replay = await tcpClient(restarted.address);
  replay.write(flight);
  // A later request that has been answered shows that the replay has been read.
  await expectEcho(client.address);
  expect([replay.state, replay.unread, target.connections.length]).toEqual(['open', 0, 1]);
});

test.runIf(process.platform === 'linux')('300 idle connections under a limit of 256 keep no client out', async () => {
  const command = ['sh', '-c', 'ulimit -n 256 && exec "$@"', 'sh', ...WINNOW];
  const { server, client } = await pair(undefined, { command }, {});
  expect(readFileSync(`/proc/${server.child.pid}/limits`, 'utf8')).toMatch(/open files +256 +256/);
  const established = await socks5Connect(client.address, await tcpEcho());
  established.write('a');
  await established.read(1);

  const idle = [];
  for (let i = 0; i < 300; i++) idle.push(await tcpClient(server.address));
  await expectEcho(client.address);
  established.write('b');
  expect(String(await established.read(1))).toBe('b');
  expect(idle[0].state).not.toBe('open');

  for (const peer of idle) peer.socket.resetAndDestroy();
  await eventually(() => expect(readdirSync(`/proc/${server.child.pid}/fd`).length).toBeLessThan(64));
  await expectEcho(client.address);
});

test.each(['server', 'client'])('the %s survives SIGHUP, and on SIGTERM lets a transfer finish', async (role) => {
  const both = await pair();
  const run = both[role];
  run.child.kill('SIGHUP');
  await run.until(() => run.stderr.includes('SIGHUP'));
  const peer = await socks5Connect(both.client.address, await tcpEcho());
  peer.write('a');
  await peer.read(1);

  run.child.kill('SIGTERM');
  await run.until(() => run.stderr.includes('stopping'));
  await eventually(() =>
    expect(tcpClient(run.address).then(({ socket }) => socket.resetAndDestroy())).rejects.toThrow('ECONNREFUSED'),
  );
  const bytes = seededBytes(1, 100_000);
  peer.socket.end(bytes);
  expect((await peer.rest()).equals(bytes)).toBe(true);
  expect([peer.state, (await run.exited).status]).toEqual(['end', 0]);
});

test.each([
  ['after the drain', () => undefined],
  ['on a second signal', (run) => setInterval(() => run.child.kill('SIGINT'), 50)],
])('a connection that stays open is reset %s', async (_when, hurry) => {
  const { server, client } = await pair();
  const peer = await socks5Connect(client.address, await tcpEcho());
  peer.write('a');
  await peer.read(1);
  server.child.kill('SIGTERM');
  const timer = hurry(server);
  await peer.rest();
  clearInterval(timer);
  expect([peer.state, (await server.exited).status]).toEqual(['ECONNRESET', 0]);
  expect(server.stderr.includes('stopping at once')).toBe(timer !== undefined);
});

test('a server whose output has been closed goes on', async () => {
  const { server, client } = await pair();
  server.child.stdout.destroy();
  await once(server.child.stderr.destroy(), 'close');
  server.child.kill('SIGHUP');
  await expectEcho(client.address);
  expect((await stop(server)).status).toBe(0);
});

const hasNamespaces = spawnSync('unshare', ['-rn', 'ip', 'link', 'set', 'lo', 'up']).status === 0;

test.runIf(hasNamespaces)('by default it listens on every address, and guesses the host from its own', async () => {
  const setUp = 'ip link set lo up && echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6; exec "$@"';
  const command = ['unshare', '-rn', 'sh', '-c', setUp, 'sh', ...WINNOW];
  const data = tempFolder();
  const server = await startCli(['serve', '--json', '--data', data], { command });
  const { stdout, stderr } = await stop(server);
  expect(['::', '0.0.0.0']).toContain(server.address.host);
  const { port } = await (await tempStore(data)).settings();
  expect(parseLink(JSON.parse(stdout).key)).toMatchObject({ host: '127.0.0.1', port });
  expect(stderr).toContain('only this machine can reach it');
});
