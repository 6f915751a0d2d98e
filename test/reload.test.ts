import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { connect } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../src/net/address.ts';
import { start, startClient } from './helpers/engine.ts';
import { closedPort, eventually, seededBytes, tcpClient, tcpEcho, tcpServer, udpEcho, udpPeer } from './helpers/net.ts';
import { datagramSealer, firstFlight, keyOf } from './helpers/shadowsocks.ts';
import { socks5Connect } from './helpers/socks.ts';
import { certificate } from './helpers/tls.ts';

const [ONE, TWO] = [keyOf('aes-256-gcm', 1), keyOf('aes-128-gcm', 2)];
const server = (keys, more = {}) => ({
  inbounds: {
    ss: {
      type: 'shadowsocks',
      listen: '127.0.0.1:0',
      allowPrivate: true,
      keys: Object.entries(keys).map(([id, key]) => ({ id, ...key })),
      ...more,
    },
  },
});
const tunnel = (listen, target, more = {}) => ({ type: 'tunnel', listen, target: formatAddress(target), ...more });
const says = (word) => tcpServer((socket) => socket.end(word));
const heardAt = async (address) => String(await (await tcpClient(address)).rest());

async function proxyFor(engine, key) {
  return (await startClient(engine.address('ss'), key)).address('proxy');
}

test('a download arrives intact while a key is added, and a broken config changes nothing', async () => {
  const bytes = seededBytes('download', 40_000_000);
  const target = await tcpServer((socket) => socket.end(bytes));
  const engine = await start(server({ one: ONE }));
  const app = await socks5Connect(await proxyFor(engine, ONE), target);
  const head = await app.read(1000);
  app.socket.pause();

  await engine.reload(server({ one: ONE, two: TWO }));
  await expect(engine.reload({ ...server({}), default: 'nowhere' })).rejects.toMatchObject({ path: ['default'] });
  const newcomer = await socks5Connect(await proxyFor(engine, TWO), await says('welcome'));
  expect(String(await newcomer.rest())).toBe('welcome');

  app.socket.resume();
  expect(Buffer.concat([head, await app.rest()]).equals(bytes)).toBe(true);
});

test('mappings, counters and the replay history are kept', async () => {
  const [engine, echo, udp, client] = [
    await start(server({ one: ONE })),
    await tcpEcho(),
    await udpEcho(),
    await udpPeer(),
  ];
  const [flight, seal] = [firstFlight(ONE, echo), datagramSealer(ONE)];
  for (const [round, keys] of [{ one: ONE }, { one: ONE, two: TWO }, { one: ONE }].entries()) {
    await engine.reload(server(keys));
    (await tcpClient(engine.address('ss'))).write(flight);
    client.send(seal(udp, 'ping'), engine.address('ss'));
    await client.next();
    await eventually(() =>
      expect([echo.connections.length, engine.counters.get('shadowsocks.replay')]).toEqual([1, round]),
    );
  }
  expect(new Set(udp.inbox.map(({ port }) => port)).size).toBe(1);
});

test('what has not changed is not built again', async () => {
  const weak = server({ one: { method: 'aes-128-gcm', password: 'weak' } });
  const engine = await start(weak);
  await engine.reload({ inbounds: { ...weak.inbounds, more: tunnel('127.0.0.1:0', await says('more')) } });
  expect(await heardAt(engine.address('more'))).toBe('more');
  expect(engine.log.lines.filter(({ message }) => message.includes('weak'))).toHaveLength(1);
});

test.each([
  ['removed', {}],
  ['given another password', { one: TWO }],
])('a key that is %s does not get in on a connection from before', async (_, keys) => {
  const [engine, echo] = [await start(server({ one: ONE })), await tcpEcho()];
  const [early, witness] = [await tcpClient(engine.address('ss')), await tcpClient(engine.address('ss'))];
  witness.write(firstFlight(ONE, echo));
  await witness.read(32);
  await engine.reload(server(keys));
  early.write(firstFlight(ONE, echo));
  expect([(await early.rest()).length, echo.connections.length]).toEqual([0, 1]);
});

test('a port passes to another inbound, and to another host, while its connections go on', async () => {
  const { port } = await closedPort();
  const at = { host: '127.0.0.1', port };
  const engine = await start({ inbounds: { first: tunnel(`127.0.0.1:${port}`, await tcpEcho()) } });
  const old = await tcpClient(at);
  await (old.write('a') && old.read(1));

  await engine.reload({ inbounds: { second: tunnel(`127.0.0.1:${port}`, await says('second')) } });
  expect(await heardAt(at)).toBe('second');
  await engine.reload({ inbounds: { third: tunnel(`0.0.0.0:${port}`, await says('third')) } });
  expect([await heardAt(at), engine.inbounds()]).toEqual(['third', ['third']]);
  await engine.reload({});
  await expect(tcpClient(at)).rejects.toThrow('ECONNREFUSED');
  old.write('b');
  expect(String(await old.read(1))).toBe('b');
});

test('when one new port is taken, every socket is put back', async () => {
  const [{ port }, spare, taken] = [await closedPort(), await closedPort(), await tcpEcho()];
  const engine = await start({ inbounds: { in: tunnel(`127.0.0.1:${port}`, await says('before')) } });
  const after = await says('after');
  const inbounds = {
    in: tunnel(`0.0.0.0:${port}`, after),
    spare: tunnel(formatAddress(spare), after),
    taken: tunnel(formatAddress(taken), after),
  };
  await expect(engine.reload({ inbounds })).rejects.toThrow('another program uses that port');
  expect(await heardAt({ host: '127.0.0.1', port })).toBe('before');
  await expect(tcpClient(spare)).rejects.toThrow('ECONNREFUSED');
});

test('an inbound that is in the way of another is named, not taken for another program', async () => {
  const [{ port }, target] = [await closedPort(), await says('hello')];
  const inbounds = { near: tunnel(`127.0.0.1:${port}`, target), all: tunnel(`0.0.0.0:${port}`, target) };
  await expect(start({ inbounds })).rejects.toThrow('the inbound "near" has that port');
});

test('TCP and UDP of one port may belong to two inbounds, but neither to both', async () => {
  const listen = formatAddress(await closedPort());
  const [tcp, udp] = [
    tunnel(listen, await says('tcp'), { network: 'tcp' }),
    tunnel(listen, await udpEcho(), { network: 'udp' }),
  ];
  const [engine, client] = [await start({ inbounds: { tcp, udp } }), await udpPeer()];
  client.send('udp', engine.address('udp'));
  expect([await heardAt(engine.address('tcp')), String((await client.next()).bytes)]).toEqual(['tcp', 'udp']);
  await expect(engine.reload({ inbounds: { tcp, twin: tcp } })).rejects.toMatchObject({
    path: ['inbounds', 'twin', 'listen'],
  });
});

test('a new rule applies to a mapping from before', async () => {
  const [echo, client] = [await udpEcho(), await udpPeer()];
  const inbounds = { in: tunnel('127.0.0.1:0', echo) };
  const engine = await start({ inbounds });
  const other = await udpEcho();
  for (const rules of [[], [{ port: [echo.port], rewrite: `:${other.port}` }], []]) {
    await engine.reload({ inbounds, rules });
    client.send('ping', engine.address('in'));
    await client.next();
  }
  expect([echo.inbox.length, other.inbox.length, echo.inbox[1].port]).toEqual([2, 1, echo.inbox[0].port]);
});

test('a certificate that has changed on disk is read again', async () => {
  const [first, second] = [certificate(), certificate('DNS:second.test')];
  const carriers = [{ type: 'tls', cert: first.cert, key: first.key }];
  const config = { inbounds: { in: { type: 'proxy', listen: '127.0.0.1:0', carriers } } };
  const engine = await start(config);
  expect(engine.files().sort()).toEqual([first.cert, first.key]);

  copyFileSync(second.cert, first.cert);
  await expect(engine.reload(config)).rejects.toThrow('not a certificate and its key');
  copyFileSync(second.key, first.key);
  await engine.reload(config);
  const socket = connect({ ...engine.address('in'), servername: 'second.test', ca: second.pems.cert });
  onTestFinished(() => socket.destroy());
  await once(socket, 'secureConnect');
  expect(socket.authorized).toBe(true);
});
