// Each command line is given to the real program and to winnow, and the same real peer works with both.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../src/net/address.ts';
import { spawnCli, WINNOW } from '../helpers/cli.ts';
import { eventually, tcpClient, tcpEcho, tcpServer, tempFolder, udpEcho, udpPeer } from '../helpers/net.ts';
import { socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { findProgram, nextAddress, run, TARGET } from '../peers/process.ts';
import { clients, servers } from '../peers/shadowsocks.ts';
import { expectEcho, running } from './helpers.ts';

const key = { method: 'aes-256-gcm', password: '-a pass=wörd' };

function fileWith(content, path = join(tempFolder(), 'config.json')) {
  writeFileSync(path, JSON.stringify(content));
  return path;
}

async function networksAt({ port }) {
  const { stdout } = await run('ss', ['-Hlntu', `sport = :${port}`]);
  return ['tcp', 'udp'].filter((network) => stdout.includes(network));
}

const listens = (address, networks = ['tcp', 'udp']) =>
  eventually(async () => expect(await networksAt(address)).toEqual(networks), 30_000);

async function expectProxy(proxy) {
  await expectEcho(await socks5Connect(proxy, await tcpEcho(TARGET.ipv4)), [100_000]);
  const app = await socks5Associate(proxy);
  app.send('datagram', await udpEcho(TARGET.ipv4));
  expect(String((await app.next()).bytes)).toBe('datagram');
}

describe.each(['the original', 'winnow'])('%s', (which) => {
  const launch = (name, ...args) =>
    spawnCli(args.map(String), {
      command: which === 'winnow' ? [...WINNOW, name] : [findProgram(name)],
      env: { XDG_STATE_HOME: tempFolder() },
    });

  test('ss-server, with flags over a file, detached, and with a source address', async () => {
    const [address, pidFile] = [nextAddress(), join(tempFolder(), 'pid')];
    const file = fileWith({ server: '127.0.0.1', server_port: 1, password: 'other', method: key.method });
    const flags = [`-up${address.port}`, '--pass', key.password, '--no-delay', '-t60', '-b', TARGET.ipv4];
    const { status } = await launch('ss-server', '-c', file, ...flags, '-f', pidFile).exited;
    expect([status, existsSync(pidFile)]).toEqual([0, true]);
    onTestFinished(() => void process.kill(Number(readFileSync(pidFile, 'utf8')), 'SIGKILL'));
    await listens(address);
    const client = await running(clients.libev(address, key));
    await expectProxy(client);
    const mirror = await tcpServer((socket) => socket.end(socket.remoteAddress));
    expect(String(await (await socks5Connect(client, mirror)).rest())).toBe(TARGET.ipv4);
  });

  test('ss-local', async () => {
    const [server, own] = [await running(servers.libev([key])), nextAddress()];
    launch('ss-local', '-s', server.host, '-p', server.port, '-l', own.port, '-k', key.password, '-vum', key.method);
    await listens(own);
    await expectProxy(own);
  });

  test('ss-tunnel, for TCP alone and for UDP alone', async () => {
    const server = await running(servers.libev([key]));
    const file = fileWith({ server: server.host, server_port: server.port, ...key });
    const [tcp, udp] = [nextAddress(), { ...nextAddress(), host: '127.0.0.2' }];
    launch('ss-tunnel', '-c', file, '-l', tcp.port, '-L', formatAddress(await tcpEcho(TARGET.ipv6)));
    launch('ss-tunnel', '-Uc', file, '-b', udp.host, '-l', udp.port, `-L${formatAddress(await udpEcho(TARGET.ipv4))}`);
    await listens(tcp, ['tcp']);
    await listens(udp, ['udp']);
    await expectEcho(await tcpClient(tcp), [100_000]);
    const app = await udpPeer();
    app.send('datagram', udp);
    expect(String((await app.next()).bytes)).toBe('datagram');
  });

  test('outline-ss-server, with SIGHUP', async () => {
    const [first, second] = [nextAddress(), nextAddress()];
    const keysAt = ({ port }) => ({ keys: [{ id: 'ann', port, cipher: key.method, secret: key.password }] });
    const file = fileWith(keysAt(first));
    const server = launch(
      'outline-ss-server',
      `-config=${file}`,
      '--replay_history',
      10_000,
      '-udptimeout',
      '1m',
      '-verbose',
    );
    await listens(first);
    await expectProxy(await running(clients.libev(first, key)));
    fileWith(keysAt(second), file);
    server.child.kill('SIGHUP');
    await listens(second);
    await listens(first, []);
    await expectProxy(await running(clients.libev(second, key)));
  });
});
