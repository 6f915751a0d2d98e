import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { configSchema } from '../src/config/schema.ts';
import { checkConfig } from '../src/engine/check.ts';
import { checkManagement } from '../src/engine/manager/check.ts';
import { core } from '../src/net/core.ts';
import { UnixSocket } from '../src/net/sockets/native-unix.ts';
import { expectEcho } from './helpers/cli.ts';
import { start, startClient } from './helpers/engine.ts';
import { add, managerClient, remove, totalsIn } from './helpers/manager.ts';
import { closedPort, eventually, memoryLog, tcpClient, tcpEcho, tempFolder, udpEcho, udpPeer } from './helpers/net.ts';
import { datagramSealer } from './helpers/shadowsocks.ts';

const KEY = { method: 'chacha20-ietf-poly1305', password: 'secret' };
const MANAGER = { listen: '127.0.0.1:0', hosts: ['127.0.0.1'], allowPrivate: true };

async function startManager(rest = {}) {
  const engine = await start({ manager: MANAGER, ...rest });
  const address = engine.address('(manager)');
  return { engine, address, ...(await managerClient(address)) };
}

test.each(['', '\n'])('ping, add, ping, ending in %j, gives cumulative totals', async (end) => {
  const { ask } = await startManager();
  const server = await closedPort();
  expect(await ask(`ping${end}`)).toBe('stat: {}');
  expect(await ask(add(server.port) + end)).toBe('ok');
  expect(await ask(`ping${end}`)).toBe(`stat: {"${server.port}":0}`);

  const client = await startClient(server, KEY);
  for (const least of [400_000, 800_000]) {
    await expectEcho(client.address('proxy'));
    await eventually(async () => {
      const total = totalsIn(await ask(`ping${end}`))[server.port];
      expect(total).toBeGreaterThanOrEqual(least);
      expect(total).toBeLessThan(least * 1.1);
    });
  }
  expect(await ask(remove(server.port) + end)).toBe('ok');
  await expect(tcpClient(server)).rejects.toThrow('ECONNREFUSED');
});

test('a refused request changes nothing, and a reload keeps what was added', async () => {
  const { ask, engine } = await startManager();
  const [server, taken] = [await closedPort(), await tcpEcho()];
  expect(await ask(add(server.port))).toBe('ok');
  expect(await ask(add(taken.port))).toBe('port is not available');
  for (const rest of [{ method: 'none' }, { method: 'aes-256-cfb' }, { plugin: 'unlisted' }, { password: '' }]) {
    expect(await ask(add(server.port, 'other', rest))).toBe('err');
  }
  await engine.reload({ manager: MANAGER, udp: { timeout: '30s' } });
  expect(JSON.parse(await ask('list'))).toEqual([{ server_port: String(server.port), ...KEY }]);
  await expectEcho((await startClient(server, KEY)).address('proxy'));
});

test('with 2,000 ports every datagram of list and ping is a whole document', { timeout: 120_000 }, async () => {
  const { ask, send, next } = await startManager({ manager: { ...MANAGER, network: 'tcp' } });
  const ports = [];
  // Below the ephemeral ports, which the other tests take.
  for (let port = core ? 20_000 : 25_000; ports.length < 2000 && port < 30_000; port++) {
    if ((await ask(add(port))) === 'ok') ports.push(String(port));
  }
  expect(ports.length).toBe(2000);
  for (const port of ports) {
    send(`stat: {"${port}":1000000000000}`);
    if (port.endsWith('00')) await ask(remove(1));
  }

  const readers = {
    list: (text) => JSON.parse(text).map((entry) => entry.server_port),
    ping: (text) => Object.keys(totalsIn(text)),
  };
  for (const [request, read] of Object.entries(readers)) {
    const seen = read(await ask(request));
    expect(seen.length).toBeLessThan(2000);
    while (seen.length < 2000) seen.push(...read(await next()));
    expect(seen).toEqual(ports);
  }
});

test("a key's holder cannot reach the manager through the relay, though loopback is allowed", async () => {
  const { ask, address } = await startManager();
  const [server, wanted, echo, holder] = [await closedPort(), await closedPort(), await udpEcho(), await udpPeer()];
  expect(await ask(add(server.port))).toBe('ok');
  const seal = datagramSealer(KEY);
  for (const host of ['127.0.0.1', '::ffff:127.0.0.1', 'localhost']) {
    holder.send(seal({ host, port: address.port }, add(wanted.port)), server);
    // The same way to another port is open, and shows that the first datagram has been dealt with.
    holder.send(seal({ host, port: echo.port }, host), server);
    expect(String((await echo.next()).bytes)).toBe(host);
    await holder.next();
  }
  expect(Object.keys(totalsIn(await ask('ping')))).toEqual([String(server.port)]);
  expect(holder.inbox).toEqual([]);
});

test.each([
  ['127.0.0.1:6001', false],
  ['[::1]:6001', false],
  ['0.0.0.0:6001', true],
  ['[::]:6001', true],
  ['203.0.113.1:6001', true],
])('checking a manager on %s warns: %s', async (listen, warns) => {
  const log = memoryLog();
  await checkManagement(configSchema.parse({ manager: { listen } }), log, checkConfig);
  expect(log.lines.some(({ message }) => message.includes('asks for no password'))).toBe(warns);
});

test('a server reports its traffic', async () => {
  const manager = await udpPeer();
  const ss = { type: 'shadowsocks', listen: '127.0.0.1:0', allowPrivate: true, keys: [{ id: 'a', ...KEY }] };
  const server = (await start({ inbounds: { ss }, reportTo: `127.0.0.1:${manager.port}` })).address('ss');
  await expectEcho((await startClient(server, KEY)).address('proxy'));
  manager.inbox.length = 0;
  expect(String((await manager.next(20_000)).bytes)).toMatch(new RegExp(`^stat: \\{"${server.port}":4\\d{5}\\}\0$`));
});

test.runIf(core)('a Unix datagram socket answers, is not taken from its owner, and goes at the end', async () => {
  const folder = tempFolder();
  const listen = join(folder, 'manager');
  const engine = await start({ manager: { ...MANAGER, listen } });
  await expect(start({ manager: { listen } })).rejects.toThrow('another program listens there');

  const replies = [];
  const client = UnixSocket.bind(join(folder, 'client'), (bytes) => replies.push(String(bytes)));
  onTestFinished(() => client.close());
  const { port } = await closedPort();
  for (const text of [add(port), 'ping']) client.send(Buffer.from(text), Buffer.from(listen));
  await eventually(() => expect(replies).toEqual(['ok', `stat: {"${port}":0}`]));
  await engine.stop();
  expect(existsSync(listen)).toBe(false);

  writeFileSync(listen, 'mine');
  await expect(start({ manager: { listen } })).rejects.toThrow('the file is no socket');
  expect(readFileSync(listen, 'utf8')).toBe('mine');
});

test.skipIf(core)('the portable path says why it has no Unix socket', async () => {
  await expect(start({ manager: { listen: join(tempFolder(), 'manager') } })).rejects.toThrow('need the native core');
});
