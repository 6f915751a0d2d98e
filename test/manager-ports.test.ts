// What the manager's requests do to ports and their connections.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readPortRequest, readRequest } from '../src/engine/manager/messages.ts';
import { start, startClient } from './helpers/engine.ts';
import { add, managerClient, remove, totalsIn } from './helpers/manager.ts';
import { closedPort, tcpClient, tcpEcho, udpEcho } from './helpers/net.ts';
import { socks5Associate, socks5Connect } from './helpers/socks.ts';

const method = 'aes-256-gcm';
const manager = { listen: '127.0.0.1:0', hosts: ['127.0.0.1'], method, allowPrivate: true };
const freePort = async () => (await closedPort()).port;
const inboundAt = (port, ...passwords) => ({
  type: 'shadowsocks',
  listen: `127.0.0.1:${port}`,
  allowPrivate: true,
  keys: passwords.map((password, index) => ({ id: `user${index}`, method, password })),
});

async function startManager(config = {}) {
  const engine = await start({ manager, ...config });
  return { engine, ...(await managerClient(engine.address('(manager)'))) };
}

const proxyTo = async (port, key = {}) =>
  (await startClient({ host: '127.0.0.1', port }, { method, password: 'secret', ...key })).address('proxy');

async function expectEcho(app) {
  app.write('hello');
  expect(String(await app.read(5))).toBe('hello');
  return app;
}

const openThrough = async (port, key?) => expectEcho(await socks5Connect(await proxyTo(port, key), await tcpEcho()));

test('remove ends the connections of its port and no others, and a new add counts from 0', async () => {
  const { ask } = await startManager();
  const [a, b] = [await freePort(), await freePort()];
  expect([await ask(add(a)), await ask(add(b))]).toEqual(['ok', 'ok']);
  const [leaving, staying] = [await openThrough(a), await openThrough(b)];
  expect(await ask(remove(a))).toBe('ok');
  expect(await leaving.rest()).toHaveLength(0);
  await expectEcho(staying);
  expect(await ask(add(a))).toBe('ok');
  expect(totalsIn(await ask('ping'))).toEqual({ [a]: 0, [b]: 20 });
});

test('add replaces the password, method and mode of a port', async () => {
  const [{ ask }, port] = [await startManager(), await freePort()];
  await ask(add(port, 'secret', { mode: 'tcp_only' }));
  const before = await openThrough(port);
  const key = { password: 'a"b\\ü', method: 'chacha20-ietf-poly1305' };
  expect(await ask(add(port, '', { ...key, mode: 'tcp_and_udp' }))).toBe('ok');
  expect(await before.rest()).toHaveLength(0);
  expect(JSON.parse(await ask('list'))).toEqual([{ server_port: String(port), ...key }]);
  await openThrough(port, key);
  const app = await socks5Associate(await proxyTo(port, key));
  app.send('datagram', await udpEcho());
  expect(String((await app.next()).bytes)).toBe('datagram');
});

test("a port with several keys is not the manager's", async () => {
  const port = await freePort();
  const { ask } = await startManager({ inbounds: { shared: inboundAt(port, 'one', 'two') } });
  expect([await ask(add(port)), await ask(remove(port))]).toEqual(['port is not available', 'ok']);
  expect(await ask('list')).toBe('[\n]');
  await openThrough(port, { password: 'two' });
});

test('an added port refuses private targets unless the manager allows them', async () => {
  const { ask } = await startManager({ manager: { ...manager, allowPrivate: undefined } });
  const [port, target] = [await freePort(), await tcpEcho()];
  expect(await ask(add(port))).toBe('ok');
  const app = await socks5Connect(await proxyTo(port), target);
  app.write('x');
  expect(await app.rest()).toHaveLength(0);
  expect(target.connections).toEqual([]);
});

test("requests outrank the config's own ports, across reloads", async () => {
  const [own, removed, added] = [await freePort(), await freePort(), await freePort()];
  const inbounds = { own: inboundAt(own, 'first'), removed: inboundAt(removed, 'first') };
  const { engine, ask } = await startManager({ inbounds });
  expect([await ask(add(added)), await ask(remove(removed))]).toEqual(['ok', 'ok']);
  const app = await openThrough(added);

  await expect(engine.reload({ manager: { ...manager, method: 'aes-999-gcm' } })).rejects.toThrow('unknown cipher');
  await engine.reload({ manager, inbounds: { ...inbounds, own: inboundAt(own, 'second') } });
  await expectEcho(app);
  expect(totalsIn(await ask('ping'))).toEqual({ [own]: 0, [added]: 20 });
  await expect(tcpClient({ host: '127.0.0.1', port: removed })).rejects.toThrow('ECONNREFUSED');
  await openThrough(own, { password: 'second' });

  expect(await ask(add(own))).toBe('ok');
  await openThrough(own);
  await engine.reload({ inbounds });
  expect(engine.inbounds()).toEqual(['own', 'removed']);
});

test('any text reads as some request, and a password that is not UTF-8 is not mended into another', () => {
  const opening = fc.constantFrom('', 'add: ', 'add: {', 'add: {"password":', `add: {"a":${'['.repeat(30_000)}`);
  fc.assert(
    fc.property(opening, fc.oneof(fc.json(), fc.string({ unit: 'binary' })), (first, rest) => {
      const { request } = readPortRequest(readRequest(Buffer.from(`${first}${rest}}`)));
      expect(['string', 'undefined']).toContain(typeof request.password);
    }),
  );
  expect(readRequest(Buffer.from('add: {"server_port":1,"password":"\xe4"}', 'latin1')).fields).toEqual([]);
});
