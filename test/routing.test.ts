import { describe, expect, test } from 'vitest';
import { checkConfig, explain } from '../src/engine/check.ts';
import { formatAddress } from '../src/net/address.ts';
import { start, startServer } from './helpers/engine.ts';
import { fakeResolver, fakeSockets } from './helpers/fake-sockets.ts';
import { eventually, memoryLog, tcpClient, tcpEcho, tcpServer, udpEcho } from './helpers/net.ts';
import { firstFlight, keyOf } from './helpers/shadowsocks.ts';
import { CONNECT, socks5Ask, socks5Associate, socks5Connect } from './helpers/socks.ts';

const KEY = keyOf('aes-256-gcm');
const PROXY = { proxy: { type: 'proxy', listen: '127.0.0.1:0' } };
const to = (server, more = {}) => ({ type: 'shadowsocks', server: formatAddress(server), ...KEY, ...more });
const NOWHERE = { host: '127.0.0.1', port: 9 };
const accesses = ({ log }) => log.lines.filter(({ message }) => message === 'access');

/** A server that says what it was asked for. */
function hop() {
  const ss = { type: 'shadowsocks', listen: '127.0.0.1:0', allowPrivate: true, keys: [{ id: 'key', ...KEY }] };
  return start({ inbounds: { ss }, log: { access: true } });
}
const askedOf = (server) => accesses(server).map(({ network, target }) => `${network} ${target}`);

async function expectEchoes(engine, tcp, udp) {
  const app = await socks5Connect(engine.address('proxy'), tcp);
  app.write('tcp');
  expect(String(await app.read(3))).toBe('tcp');
  const association = await socks5Associate(engine.address('proxy'));
  association.send('udp', udp);
  expect(await association.next()).toEqual({ bytes: Buffer.from('udp'), host: udp.host, port: udp.port });
}

test('via chains streams and datagrams, and each hop learns only the next', async () => {
  const [first, second, third, tcp, udp] = [await hop(), await hop(), await hop(), await tcpEcho(), await udpEcho()];
  const outbounds = {
    first: to(first.address('ss')),
    second: to(second.address('ss'), { via: 'first' }),
    third: to(third.address('ss'), { via: 'second' }),
  };
  await expectEchoes(await start({ inbounds: PROXY, outbounds, default: 'third' }), tcp, udp);
  const both = (tcp, udp = tcp) => [`tcp ${formatAddress(tcp)}`, `udp ${formatAddress(udp)}`];
  expect([first, second, third].map(askedOf)).toEqual([
    both(second.address('ss')),
    both(third.address('ss')),
    both(tcp, udp),
  ]);
});

test("a group's via lies under each of its members", async () => {
  const [entry, member, tcp, udp] = [await hop(), await hop(), await tcpEcho(), await udpEcho()];
  const check = { url: `http://${formatAddress(await tcpServer((socket) => socket.end('HTTP/1.1 204 OK\r\n\r\n')))}/` };
  const outbounds = {
    entry: to(entry.address('ss')),
    member: to(member.address('ss')),
    group: { type: 'failover', of: ['member'], via: 'entry', check },
  };
  await expectEchoes(await start({ inbounds: PROXY, outbounds, default: 'group' }), tcp, udp);
  expect(new Set(askedOf(entry))).toEqual(
    new Set(['tcp', 'udp'].map((network) => `${network} ${formatAddress(member.address('ss'))}`)),
  );
});

test('datagrams are never sent around a hop that cannot carry them', async () => {
  const [server, echo, other] = [await hop(), await udpEcho(), await udpEcho()];
  const engine = await start({
    inbounds: PROXY,
    outbounds: { web: 'http://127.0.0.1:9', hidden: to(server.address('ss'), { via: 'web' }) },
    rules: [{ port: [other.port], use: 'direct' }],
    default: 'hidden',
  });
  const app = await socks5Associate(engine.address('proxy'));
  app.send('hidden', echo);
  app.send('direct', other);
  expect(String((await app.next()).bytes)).toBe('direct');
  expect([echo.inbox, askedOf(server)]).toEqual([[], []]);
  expect(engine.log.lines.filter(({ level }) => level === 'warn')).toMatchObject([
    { outbound: 'hidden', message: expect.stringContaining('carries no UDP') },
    { outbound: 'hidden', message: expect.stringContaining('dropped') },
  ]);
});

test('rules steer each connection and each datagram, and a rewritten reply keeps the address asked for', async () => {
  const [server, far, near, blocked, real] = [
    await hop(),
    await udpEcho(),
    await udpEcho(),
    await udpEcho(),
    await udpEcho(),
  ];
  const rules = [
    { port: [near.port], use: 'direct' },
    { port: [blocked.port], use: 'block' },
    { domain: ['alias.test'], rewrite: formatAddress(real), use: 'direct' },
  ];
  const engine = await start({
    inbounds: PROXY,
    outbounds: { server: to(server.address('ss')) },
    rules,
    default: 'server',
  });
  const app = await socks5Associate(engine.address('proxy'));
  app.send('blocked', blocked);
  for (const { host, port } of [far, near, { host: 'www.alias.test', port: 7 }]) {
    app.send('ping', { host, port });
    expect(await app.next()).toMatchObject({ host, port });
  }
  expect([blocked.inbox.length, real.inbox.length, askedOf(server)]).toEqual([0, 1, [`udp ${formatAddress(far)}`]]);
  expect((await socks5Ask(engine.address('proxy'), CONNECT, blocked)).reply.code).toBe(2);
  expect(accesses(engine)).toEqual([]);
});

test('a server that relays through a proxy still refuses private targets and its own ports', async () => {
  const sockets = fakeSockets();
  const resolver = fakeResolver({ 'me.test': { 4: ['127.0.0.1'] } });
  const ss = { type: 'shadowsocks', listen: '127.0.0.1:0', keys: [{ id: 'key', ...KEY }] };
  const engine = await start(
    { inbounds: { ss }, outbounds: { next: to(NOWHERE) }, default: 'next' },
    { sockets, resolver },
  );
  engine.protect(4444);
  const refused = [
    ...['10.0.0.1', 'localhost', '0x7f.1', '2130706433'].map((host) => ({ host, port: 80 })),
    { host: 'me.test', port: 4444 },
  ];
  for (const target of [...refused, { host: 'example.test', port: 80 }]) {
    (await tcpClient(engine.address('ss'))).write(firstFlight(KEY, target));
  }
  await eventually(() =>
    expect([engine.counters.get('tcp.refused'), sockets.dials.length]).toEqual([refused.length, 1]),
  );
});

test("a server's own rule may rewrite to a private address", async () => {
  const echo = await tcpEcho();
  const ss = { type: 'shadowsocks', listen: '127.0.0.1:0', keys: [{ id: 'key', ...KEY }] };
  const engine = await start({
    inbounds: { ss },
    rules: [{ exactDomain: ['wiki.test'], rewrite: formatAddress(echo) }],
  });
  const client = await tcpClient(engine.address('ss'));
  client.write(firstFlight(KEY, { host: 'wiki.test', port: 80 }));
  await client.read(32);
  expect(echo.connections).toHaveLength(1);
});

test('datagrams come under the policy again when their rule stops rewriting the host', async () => {
  const echo = await udpEcho();
  const rewriting = (rewrite) => ({
    inbounds: { proxy: { ...PROXY.proxy, allowPrivate: false } },
    rules: [
      { port: [7], rewrite },
      { port: [8], rewrite: formatAddress(echo) },
    ],
  });
  const engine = await start(rewriting(formatAddress(echo)));
  const app = await socks5Associate(engine.address('proxy'));
  app.send('before', { host: 'target.test', port: 7 });
  await app.next();
  await engine.reload(rewriting(`:${echo.port}`));
  app.send('refused', { host: 'target.test', port: 7 });
  for (const text of ['after', 'last']) {
    app.send(text, { host: 'target.test', port: 8 });
    expect(await app.next()).toMatchObject({ port: 8 });
  }
  expect(echo.inbox).toHaveLength(3);
});

test('an inbound listens on an interface by its name', async () => {
  expect((await startServer([KEY], { listen: 'lo:0' })).address('ss').host).toBe('127.0.0.1');
});

test.each([
  [{ listen: '0.0.0.0:1080' }, 1],
  [{ listen: ':1080' }, 1],
  [{ listen: ':1080', users: [{ name: 'a', password: 'b' }] }, 0],
  [{ listen: '[::1]:1080' }, 0],
])('a proxy with %j earns %i warning', async (options, count) => {
  const log = memoryLog();
  await checkConfig({ inbounds: { proxy: { type: 'proxy', ...options } } }, log);
  expect(log.lines.filter(({ message }) => message.includes('no password'))).toHaveLength(count);
});

test('a rule on a key that nobody has earns one warning, and refuses no reload', async () => {
  const ss = { type: 'shadowsocks', listen: '127.0.0.1:0', keys: [{ id: 'guest', ...KEY }] };
  const config = { inbounds: { ss }, rules: [{ key: ['guest', 'gest'], use: 'block' }] };
  const engine = await start(config);
  await engine.reload(config);
  expect(engine.log.lines.filter(({ message }) => message.includes('no inbound has'))).toMatchObject([{ key: 'gest' }]);
});

describe('a mistake is named, with its place', () => {
  const twice = { type: 'shadowsocks', listen: ':0', keys: [0, 1].map(() => ({ id: 'a', ...KEY })) };
  test.each([
    [{ outbounds: { home: to(NOWHERE) } }, 'outbounds', 'add "default"'],
    [{ outbounds: { home: to(NOWHERE) }, default: 'hoem' }, 'default', 'did you mean "home"'],
    [
      { outbounds: { a: to(NOWHERE, { via: 'b' }), b: { type: 'random', of: ['direct', 'a'] } } },
      'outbounds.b.of.1',
      'a -> b -> a',
    ],
    [{ outbounds: { a: to(NOWHERE, { via: 'ss://secret@host:1' }) } }, 'outbounds.a.via', 'not a link'],
    [{ outbounds: { a: to(NOWHERE, { via: 'direct', socket: {} }) } }, 'outbounds.a.socket', 'last hop'],
    [{ outbounds: { direct: to(NOWHERE) } }, 'outbounds.direct', 'of type direct'],
    [{ rules: [{ port: [1], use: 'blok' }] }, 'rules.0.use', 'did you mean "block"'],
    [{ inbounds: PROXY, rules: [{ inbound: ['prxy'], use: 'block' }] }, 'rules.0.inbound.0', 'did you mean "proxy"'],
    [{ dns: { servers: [{ url: '127.0.0.1', via: 'gone' }] } }, 'dns.servers.0.via', '"gone"'],
    [{ lists: { hosts: { url: 'https://lists.test/', via: 'gone' } } }, 'lists.hosts.via', '"gone"'],
    [{ inbounds: { twice } }, 'inbounds.twice.keys.1', 'listed twice'],
  ])('%#: %j', async (config, path, words) => {
    const error = await checkConfig(config, memoryLog()).catch((thrown) => thrown);
    expect([error.path.join('.'), error.message]).toEqual([path, expect.stringContaining(words)]);
  });
});

test('explain gives the rule and the path', async () => {
  const config = {
    outbounds: { entry: to(NOWHERE), exit: to(NOWHERE, { via: 'entry' }) },
    rules: [
      { port: [25], use: 'block' },
      { domain: ['example.org'], use: 'exit' },
    ],
    default: 'direct',
  };
  const ask = (host) => explain(config, { target: { host, port: 443 }, network: 'tcp' }, memoryLog());
  expect(await ask('www.example.org')).toMatchObject({ rule: 1, path: { name: 'exit', via: { name: 'entry' } } });
  expect(await ask('example.com')).toMatchObject({ rule: undefined, path: { name: 'direct' } });
});
