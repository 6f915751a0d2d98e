import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../src/net/address.ts';
import { core } from '../../src/net/core.ts';
import { spawnCli, WINNOW } from '../helpers/cli.ts';
import { start, startClient } from '../helpers/engine.ts';
import { fakeResolver } from '../helpers/fake-sockets.ts';
import { command, managerClient, totalsIn } from '../helpers/manager.ts';
import { eventually, tcpEcho, tempFolder, udpEcho } from '../helpers/net.ts';
import { socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { findProgram, nextAddress, run, TARGET } from '../peers/process.ts';
import { clients } from '../peers/shadowsocks.ts';
import { expectEcho, running } from './helpers.ts';

const method = 'aes-256-gcm';
const isBound = async (address) =>
  typeof address === 'string'
    ? existsSync(address)
    : (await run('ss', ['-Hlnu', `sport = :${address.port}`])).stdout !== '';
const textOf = (address) => (typeof address === 'string' ? address : formatAddress(address));
const KINDS = core ? ['udp', 'unix'] : ['udp'];
const addressFor = (kind) => (kind === 'udp' ? nextAddress() : join(tempFolder(), 'manager.sock'));

/** libev's starts a detached program for each port. `true` leaves none behind. */
async function startManager(program, address) {
  const flags = ['--manager-address', textOf(address), '-s', '127.0.0.1', '-m', method, '-u', '-D', tempFolder()];
  spawnCli([...flags, '--executable', 'true'], { command: program, env: { XDG_STATE_HOME: tempFolder() } });
  await eventually(async () => expect(await isBound(address)).toBe(true), 30_000);
  const client = await managerClient(address);
  return client;
}

test.for(KINDS)("the same datagrams get the same replies from libev's ss-manager and ours, over %s", async (kind) => {
  const [a, b, c] = [nextAddress().port, nextAddress().port, nextAddress().port];
  const taken = (await tcpEcho()).port;
  const requests = [
    ...['ping', 'ping\n', '  ping', 'ping: {}', 'list', 'list\n', 'PING', 'pingo', 'hello', ' ', ''],
    `add: {"server_port": ${a}, "password": "one"}`,
    `add: {"server_port":"${b}","password":"two","method":"chacha20-ietf-poly1305","mode":"tcp_only"}\n`,
    `add: {"server_port":${c},"password":"three","fast_open":false,"no_delay":true,}\0`,
    ...['list', `stat: {"${a}":11370}\0`, 'stat: {"1":5}', 'stat: broken', `stat: {"${b}":"5"}`],
    `add: {"server_port":${a},"password":"again","note":1,"method":"aes-128-gcm"}`,
    `add: {"server_port":${taken},"password":"pw"}`,
    `add: {"note":1,"server_port":${a},"password":"pw"}`,
    `add: {"server_port":${a}}`,
    `add: {"server_port":${a},"password":12345}`,
    `add: {"server_port":${a}.5,"password":"pw"}`,
    `add: {"server_port":${a},"password":"pw"`,
    `add: {"server_port":${a},"password":"pw"} more`,
    `add: {"server_port":${a},"password":"${'x'.repeat(33_000)}"}`,
    ...['add', 'add: {}', 'add: {"password":"pw"}', 'list', 'remove', 'remove: {}', 'remove: {"server_port":1}'],
    ...['remove: {"server_port":"x"}', `remove: {"server_port":"${b}"}`, `remove: {"server_port": ${c}}\n`, 'list'],
    ...[`remove: {"server_port":${a}}`, 'list'],
  ];

  // A list follows each request, so that one without a reply is told from one whose reply is slow.
  async function transcript(program) {
    const { send, next, ask } = await startManager(program, addressFor(kind));
    const replies = [];
    for (const request of requests) {
      send(request);
      send('list');
      const got = [await next()];
      if (request.startsWith('list') || !got[0].startsWith('[')) got.push(await next());
      replies.push([request.slice(0, 100), ...got, await ask('ping')]);
    }
    return replies;
  }
  const theirs = await transcript([findProgram('ss-manager')]);
  expect(new Set(theirs.map(([, reply]) => reply))).toContain('port is not available');
  expect(await transcript([...WINNOW, 'ss-manager'])).toEqual(theirs);
});

test.runIf(core)("libev's ss-server reports to our manager, and ours to libev's", async () => {
  async function expectReport(manager, server) {
    const [address, listed] = [addressFor('unix'), nextAddress()];
    const { ask } = await startManager(manager, address);
    expect(await ask(command('add', { server_port: listed.port, password: 'pw' }))).toBe('ok');
    // The same port on another address, since our manager serves the one that it was given.
    const own = { host: '127.0.0.2', port: listed.port };
    const flags = ['-s', own.host, '-p', own.port, '-k', 'pw', '-m', method, '-u', '--manager-address', address];
    spawnCli(flags.map(String), { command: server, env: { XDG_STATE_HOME: tempFolder() } });
    const isListening = async () => (await run('ss', ['-Hlnt', `src ${formatAddress(own)}`])).stdout;
    await eventually(async () => expect(await isListening()).not.toBe(''), 30_000);
    const client = await running(clients.libev(own, { method, password: 'pw' }));
    await expectEcho(await socks5Connect(client, await tcpEcho(TARGET.ipv4)), [50_000]);
    await eventually(async () => expect(totalsIn(await ask('ping'))[own.port]).toBeGreaterThanOrEqual(100_000), 20_000);
  }
  await Promise.all([
    expectReport([...WINNOW, 'ss-manager'], [findProgram('ss-server')]),
    expectReport([findProgram('ss-manager')], [...WINNOW, 'ss-server']),
  ]);
});

test.for(KINDS)('list and ping with 2,000 ports are whole documents in every datagram, over %s', async (kind) => {
  const address = addressFor(kind);
  // The two data paths may run at once.
  const host = core ? '127.0.0.3' : '127.0.0.4';
  await start({ manager: { listen: textOf(address), hosts: [host], network: 'tcp' } });
  const { ask, send, next } = await managerClient(address);
  const ports = Array.from({ length: 2000 }, (_, at) => String(5000 + at));
  for (let at = 0; at < ports.length; at += 8) {
    const batch = ports.slice(at, at + 8);
    for (const port of batch) send(command('add', { server_port: port, password: `the password of port ${port}` }));
    for (const _ of batch) expect(await next()).toBe('ok');
  }
  expect(Object.keys(totalsIn(await ask('ping')))).toEqual(ports);
  const listed = JSON.parse(await ask('list'));
  expect(listed.length).toBeLessThan(ports.length);
  while (listed.length < ports.length) listed.push(...JSON.parse(await next()));
  expect(listed.map(({ server_port }) => server_port)).toEqual(ports);
});

test.for(['manager', 'reportTo'])(
  "a key's holder cannot reach the port of %s, though private targets are allowed",
  async (key) => {
    const [{ port }, server, victim] = [nextAddress(), nextAddress(), nextAddress()];
    const names = {
      localhost: { 4: ['127.0.0.1'], 6: ['::1'] },
      'own.test': { 4: [TARGET.ipv4] },
      'own6.test': { 6: [TARGET.ipv6] },
    };
    const hosts = ['127.0.0.1', '127.9.9.9', '0.0.0.0', '::1', '::', '::ffff:127.0.0.1', TARGET.ipv4, TARGET.ipv6];
    hosts.push(`::ffff:${TARGET.ipv4}`, ...Object.keys(names));
    const manager = { listen: `[::]:${port}`, hosts: ['127.0.0.1'], allowPrivate: true };
    const keys = [{ id: 'ann', method, password: 'pw' }];
    const inbounds = { ss: { type: 'shadowsocks', listen: formatAddress(server), allowPrivate: true, keys } };
    // For reportTo, the manager is another engine, which the relay's policy knows nothing of.
    if (key === 'reportTo') await start({ manager });
    const own = key === 'manager' ? { manager } : { reportTo: `127.0.0.1:${port}` };
    const engine = await start({ inbounds, ...own }, { resolver: fakeResolver(names) });
    const proxy = (await startClient(server, { method, password: 'pw' })).address('proxy');

    // The manager has no TCP socket, so this stands in for one.
    let reached = 0;
    const bait = createServer((socket) => socket.destroy(void reached++));
    await once(bait.listen(port, '::'), 'listening');
    onTestFinished(() => void bait.close());

    const [app, udpControl, tcpControl] = [await socks5Associate(proxy), await udpEcho('::'), await tcpEcho('::')];
    for (const host of hosts) {
      const add = command('add', { server_port: victim.port, password: 'pw' });
      (await socks5Associate(proxy)).send(add, { host, port });
      // Another port at the same host answers, so it is the port that is refused, even once the name is known.
      for (const requests of [[], [add, 'list']]) {
        for (const request of requests) app.send(request, { host, port });
        app.send(host, { host, port: udpControl.port });
        expect(String((await app.next()).bytes)).toBe(host);
      }
      await expectEcho(await socks5Connect(proxy, { host, port: tcpControl.port }), [10]);
      const refused = await socks5Connect(proxy, { host, port });
      refused.write('list');
      expect(await refused.rest()).toHaveLength(0);
    }
    expect(reached).toBe(0);
    expect(engine.counters.get('tcp.refused')).toBe(hosts.length);
    const { ask } = await managerClient({ host: '127.0.0.1', port });
    expect(totalsIn(await ask('ping'))).not.toHaveProperty(String(victim.port));
  },
);
