// The resolver of a config. Addresses in 203.0.113.0/24 are only looked up, never dialled.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { checkConfig } from '../src/engine/check.ts';
import { createDirect } from '../src/net/direct.ts';
import { createResolver } from '../src/routing/dns/configured.ts';
import { addressRecord, nameServer, replyTo, zone } from './helpers/dns.ts';
import { passwordFor, start, startServer } from './helpers/engine.ts';
import { fakeResolver, later } from './helpers/fake-sockets.ts';
import { closedPort, eventually, memoryLog, tcpClient, tcpEcho } from './helpers/net.ts';
import { contextWith } from './helpers/rules.ts';

const REAL = '203.0.113.1';
const anyName = ({ name }) => ({ answers: [addressRecord(name, REAL)] });
const socketsOf = ({ queries }) => [...new Set(queries.map(({ socket }) => socket))];

async function resolverWith(options, { system = fakeResolver({}), way = (dialer) => dialer } = {}) {
  const context = contextWith({ system, outbound: async (_, bootstrap) => way(createDirect(bootstrap)) });
  const resolver = await createResolver(options, context);
  onTestFinished(() => resolver.close?.());
  return Object.assign(resolver, { lines: context.log.lines });
}

describe.each(['tcp', 'tls', 'h2', 'http/1.1'])('over %s', (kind) => {
  test('queries share a connection, which ends with the resolver', async () => {
    const server = await nameServer(anyName, kind);
    const resolver = await resolverWith({ servers: [server.entry] });
    await resolver.lookup('first.test', 4);
    for (const name of ['a.test', 'b.test', 'c.test']) expect(await resolver.lookup(name, 4)).toEqual([REAL]);
    const sockets = socketsOf({ queries: server.queries.slice(-2) });
    expect(sockets).toHaveLength(1);
    expect(server.queries[0].httpVersion).toBe({ h2: '2.0', 'http/1.1': '1.1' }[kind]);
    resolver.close();
    await eventually(() => expect(sockets[0].destroyed).toBe(true));
  });

  test('a slow name holds up no other', async () => {
    const slow = later();
    const server = await nameServer((query) => (query.name === 'slow.test' ? slow : anyName(query)), kind);
    const resolver = await resolverWith({ servers: [server.entry] });
    const first = resolver.lookup('slow.test', 4);
    const others = await Promise.all(Array.from({ length: 20 }, (_, i) => resolver.lookup(`${i}.test`, 4)));
    expect(others.flat()).toEqual(Array(20).fill(REAL));
    slow.resolve({ answers: [addressRecord('slow.test', '203.0.113.2')] });
    expect(await first).toEqual(['203.0.113.2']);
  });

  test.each([
    ['is closed under a query', (socket) => void socket.destroy()],
    ['goes silent', () => {}],
  ])('a kept connection that %s costs no lookup, and is not used again', async (_, misbehave) => {
    let stale = [];
    const server = await nameServer(
      (query) => (stale.includes(query.socket) ? misbehave(query.socket) : anyName(query)),
      kind,
    );
    const resolver = await resolverWith({ servers: [server.entry] });
    await resolver.lookup('a.test', 4);
    stale = socketsOf(server);
    expect([await resolver.lookup('b.test', 4), await resolver.lookup('c.test', 4)]).toEqual([[REAL], [REAL]]);
    expect(server.queries.filter(({ name, socket }) => name === 'c.test' && stale.includes(socket))).toEqual([]);
  });

  test('an idle connection ends after 30 s', async () => {
    const server = await nameServer(anyName, kind);
    const resolver = await resolverWith({ servers: [server.entry] });
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    await resolver.lookup('a.test', 4);
    vi.advanceTimersByTime(30_000);
    vi.useRealTimers();
    await eventually(() => expect(socketsOf(server)[0].destroyed).toBe(true), 3000);
  });
});

describe.each(['tls', 'h2', 'http/1.1'])('the certificate of a server over %s', (kind) => {
  test('has to be trusted and for its name, which hosts or the system resolves', async () => {
    const { entry, queries } = await nameServer(anyName, kind);
    const system = fakeResolver({ 'other.test': { 4: ['127.0.0.1'] } });
    const lookUp = async (host, ca) => {
      const servers = [{ url: entry.url.replace('127.0.0.1', host), ca }];
      return (await resolverWith({ servers, hosts: { 'target.test': '127.0.0.1' } }, { system })).lookup('a.test', 4);
    };
    await expect(lookUp('target.test')).rejects.toMatchObject({ code: 'DEPTH_ZERO_SELF_SIGNED_CERT' });
    await expect(lookUp('other.test', entry.ca)).rejects.toMatchObject({ code: 'ERR_TLS_CERT_ALTNAME_INVALID' });
    expect(queries).toEqual([]);
    expect(await lookUp('target.test', entry.ca)).toEqual([REAL]);
  });
});

test.each(['h2', 'http/1.1'])('a wrong path, question or length over %s is an error', async (kind) => {
  const answer = (query) => (query.name === 'long.test' ? Buffer.alloc(70_000) : replyTo({ ...query, name: 'b.test' }));
  const { entry } = await nameServer(answer, kind);
  const lost = await resolverWith({ servers: [{ ...entry, url: `${entry.url}/other` }] });
  await expect(lost.lookup('a.test', 4)).rejects.toThrow('HTTP status 404');
  const resolver = await resolverWith({ servers: [entry] });
  await expect(resolver.lookup('a.test', 4)).rejects.toThrow('no reply to the question');
  await expect(resolver.lookup('long.test', 4)).rejects.toThrow('long');
});

test('a server that takes one query on each connection serves a burst', async () => {
  const server = await nameServer((query) => {
    if (server.queries.find(({ socket }) => socket === query.socket) !== query) return undefined;
    setImmediate(() => query.socket.end());
    return anyName(query);
  }, 'tcp');
  const resolver = await resolverWith({ servers: [server.entry] });
  expect((await Promise.all(['a', 'b', 'c', 'd'].map((name) => resolver.lookup(name, 4)))).flat()).toHaveLength(4);
});

test('a way that carries no UDP is used for TCP, and the log says so', async () => {
  const server = await nameServer(anyName);
  const resolver = await resolverWith({ servers: [server.entry] }, { way: ({ connect }) => ({ connect }) });
  expect(await resolver.lookup('a.test', 4)).toEqual([REAL]);
  expect(server.queries.every(({ tcp }) => tcp)).toBe(true);
  expect(resolver.lines).toEqual([expect.objectContaining({ message: expect.stringContaining('over TCP') })]);
});

test('a lookup that is under way outlasts the close', async () => {
  const answer = later();
  const server = await nameServer(() => answer, 'tcp');
  const resolver = await resolverWith({ servers: [server.entry] });
  const lookup = resolver.lookup('a.test', 4);
  await eventually(() => expect(server.queries).not.toEqual([]));
  resolver.close();
  answer.resolve(anyName({ name: 'a.test' }));
  expect(await lookup).toEqual([REAL]);
  await eventually(() => expect(socketsOf(server)[0].destroyed).toBe(true));
});

test("hosts come before the system, for both families, and the preference is the system's unless set", async () => {
  const system = fakeResolver({ 'xn--bcher-kva.test': { 6: ['2001:db8::9'] }, 'a.test': { 4: [REAL] } }, 6);
  const hosts = { 'Bücher.test.': REAL, 'b.test': ['2001:DB8:0::1', REAL] };
  const { lookup, preferred } = await resolverWith({ hosts }, { system });
  expect([lookup('XN--bcher-kva.test', 4), lookup('xn--bcher-kva.test', 6)]).toEqual([[REAL], []]);
  expect([lookup('b.test.', 6), lookup('a.test', 4), preferred]).toEqual([['2001:db8::1'], [REAL], 6]);
  expect((await resolverWith({ prefer: 'ipv4', servers: ['127.0.0.1'] }, { system })).preferred).toBe(4);
});

test.each([
  ['127.0.0.1', '127.0.0.1', 53],
  ['::1', '::1', 53],
  ['[::1]:5353', '::1', 5353],
  ['TCP://[::1]', '::1', 53],
  ['tls://ns.test/', 'ns.test', 853],
  ['https://ns.test/a?b', 'ns.test', 443],
])('the server %s', async (url, host, port) => {
  const connect = vi.fn(() => Promise.reject(new Error('not dialled')));
  const resolver = await resolverWith({ servers: [url] }, { way: () => ({ connect }) });
  await expect(resolver.lookup('a.test', 4)).rejects.toThrow('not dialled');
  expect(connect.mock.calls[0][0]).toEqual({ host, port });
});

test.each([
  [{ servers: ['::1', 'quic://ns.test'] }, ['servers', 1], 'udp, tcp, tls or https'],
  [{ servers: [{ url: 'ns.test' }] }, ['servers', 0, 'url'], 'needs an IP address'],
  [{ servers: ['tls://ns.test/path'] }, ['servers', 0], 'has a path'],
  [{ servers: ['https://a:secret@ns.test'] }, ['servers', 0], 'no user or password'],
  [{ servers: ['127.0.0.1:0'] }, ['servers', 0], 'port 0'],
  [{ servers: [{ url: '::1', ca: 'ca.pem' }] }, ['servers', 0, 'ca'], 'only tls://'],
  [{ hosts: { 'a.test': 'b.test' } }, ['hosts', 'a.test'], 'not an IP address'],
  [{ hosts: { '*.test': REAL } }, ['hosts', '*.test'], 'not a host name'],
  [{ hosts: { a: REAL, A: REAL } }, ['hosts', 'A'], 'already'],
])('the mistake %j is refused with its place', async (dns, path, message) => {
  const error = await checkConfig({ dns }, memoryLog()).catch((error) => error);
  expect([error.path, error.message]).toEqual([['dns', ...path], expect.stringContaining(message)]);
});

describe('in an engine', () => {
  async function echoesThrough(config, host) {
    const { port } = await tcpEcho();
    const inbounds = { door: { type: 'tunnel', listen: '127.0.0.1:0', target: `${host}:${port}`, ...config.inbound } };
    const client = await tcpClient((await start({ ...config.rest, inbounds })).address('door'));
    client.write('ping');
    return client.read(4).then(
      () => true,
      () => false,
    );
  }

  test.each(['udp', 'tcp', 'tls', 'h2', 'http/1.1'])(
    'a server over %s is asked through its outbound alone',
    async (kind) => {
      const key = { method: 'aes-256-gcm', password: passwordFor('aes-256-gcm') };
      const server = await nameServer(zone({ 'echo.test': ['127.0.0.1'] }), kind);
      // Only the far end knows the name server's true port.
      const closed = await closedPort();
      const rules = [{ port: [closed.port], rewrite: `:${server.port}` }];
      const inbound = { type: 'shadowsocks', listen: '127.0.0.1:0', allowPrivate: true, keys: [{ id: 'a', ...key }] };
      const { port } = (await start({ inbounds: { ss: inbound }, rules })).address('ss');
      const rest = {
        outbounds: { far: { type: 'shadowsocks', server: `target.test:${port}`, ...key } },
        default: 'direct',
        dns: { servers: [{ ...server.entry, url: server.entry.url.replace(/\d+$/, closed.port), via: 'far' }] },
      };
      expect(await echoesThrough({ rest }, 'echo.test')).toBe(true);
    },
  );

  test('a preferred AAAA record that is dead gives way to the A record', async () => {
    const server = await nameServer(zone({ 'echo.test': ['::1', '127.0.0.1'] }));
    expect(await echoesThrough({ rest: { dns: { servers: [server.entry], prefer: 'ipv6' } } }, 'echo.test')).toBe(true);
  });

  test('the target policy judges what a server answers', async () => {
    const server = await nameServer(zone({ 'echo.test': ['::ffff:7f00:1', '127.0.0.1'] }));
    const rest = { dns: { servers: [server.entry] } };
    expect(await echoesThrough({ rest, inbound: { allowPrivate: false } }, 'echo.test')).toBe(false);
    expect(server.queries).not.toEqual([]);
  });

  test('a name goes through the tunnel unresolved, although a rule sends private ranges direct', async () => {
    const key = { method: 'aes-256-gcm', password: passwordFor('aes-256-gcm') };
    const forger = await nameServer(zone({ 'target.test': ['127.0.0.2'] }));
    const { port } = (await startServer([key])).address('ss');
    const config = (resolve) => ({
      rest: {
        outbounds: { far: { type: 'shadowsocks', server: `127.0.0.1:${port}`, ...key } },
        rules: [{ cidr: ['127.0.0.0/8'], resolve, use: 'direct' }],
        default: 'far',
        dns: { servers: [forger.entry] },
      },
    });
    expect([await echoesThrough(config(false), 'target.test'), forger.queries]).toEqual([true, []]);
    expect(await echoesThrough(config(true), 'target.test')).toBe(false);
  });
});
