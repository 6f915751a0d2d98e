import { rmSync, writeFileSync } from 'node:fs';
import packet from 'dns-packet';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Cancellation } from '../src/net/cancellation.ts';
import { createDirect } from '../src/net/direct.ts';
import { NO_NAMES } from '../src/net/resolver.ts';
import { openSockets } from '../src/net/sockets/descriptors.ts';
import { udpUpstream } from '../src/routing/dns/upstream.ts';
import { stoppedClock } from './helpers/clock.ts';
import {
  addressRecord,
  aliasRecord,
  NXDOMAIN,
  nameServer,
  replyTo,
  resolverFor,
  SERVFAIL,
  soaRecord,
  zone,
} from './helpers/dns.ts';
import { eventually, udpPeer } from './helpers/net.ts';

// Addresses here are only looked up, never dialled.
const [REAL, FORGED] = ['203.0.113.1', '203.0.113.66'];
const anyName = ({ name }) => ({ answers: [addressRecord(name, REAL)] });
const silence = () => undefined;
const codeOf = (lookup) => lookup.catch((error) => error.code);

async function serving(answer, hosts?) {
  const server = await nameServer(answer);
  return { server, queries: server.queries, resolver: resolverFor([server], hosts) };
}

/** A query that a slow machine had to repeat counts once. */
const asked = (queries) => [...new Map(queries.map(({ id, name }) => [`${id} ${name}`, name])).values()];

describe('fixed names', () => {
  const HOSTS =
    '203.0.113.7 NAS nas.home. # old.home\n#10.0.0.1 nas\nnonsense nas\n2001:DB8:0::7\tnas\n10.0.0.1 localhost';

  test.each([
    ['plain', HOSTS],
    ['a byte-order mark and CR LF', `\ufeff${HOSTS.replaceAll('\n', '\r\n')}`],
    ['UTF-16LE', Buffer.from(`\ufeff${HOSTS}`, 'utf16le')],
    ['UTF-16BE', Buffer.from(`\ufeff${HOSTS}`, 'utf16le').swap16()],
  ])('a hosts file answers at once: %s', async (_, text) => {
    const { resolver } = await serving(zone({}), text);
    expect([resolver.lookup('nas', 4), resolver.lookup('Nas.', 6)]).toEqual([['203.0.113.7'], ['2001:db8::7']]);
    expect([resolver.lookup('nas.home', 4), resolver.lookup('nas.home', 6)]).toEqual([['203.0.113.7'], []]);
    expect(await resolver.lookup('old.home', 4)).toEqual([]);
  });

  test('localhost is loopback whatever the file says', () => {
    const resolver = resolverFor([], HOSTS);
    expect([resolver.lookup('LocalHost.', 4), resolver.lookup('a.localhost', 6)]).toEqual([['127.0.0.1'], ['::1']]);
  });

  test('changes to the file count within 5 s', async () => {
    const advance = stoppedClock();
    const { resolver } = await serving(anyName, HOSTS);
    expect(resolver.lookup('nas', 4)).toEqual(['203.0.113.7']);
    writeFileSync(resolver.hostsFile, '203.0.113.8 nas');
    advance(5000);
    expect(resolver.lookup('nas', 4)).toEqual(['203.0.113.8']);
    rmSync(resolver.hostsFile);
    advance(5000);
    expect(await resolver.lookup('nas', 4)).toEqual([REAL]);
  });

  test.each(['', '.', '.a', 'a..b', 'a b', 'é.test', 'x'.repeat(64), 'abc.'.repeat(64)])(
    '"%s" is not asked for',
    (name) => {
      expect(resolverFor([]).lookup(name, 4)).toEqual([]);
    },
  );
});

describe('answers', () => {
  test('aliases are followed within a reply and across replies, and other records are not believed', async () => {
    const replies = {
      'a.test': [addressRecord('other.test', FORGED), aliasRecord('B.test', 'c.test'), aliasRecord('a.test', 'b.TEST')],
      'c.test': [aliasRecord('c.test', 'd.test'), addressRecord('d.test', REAL)],
    };
    const { resolver, queries } = await serving(({ name }) => ({ answers: replies[name] }));
    expect(await resolver.lookup('a.test', 4)).toEqual([REAL]);
    expect(asked(queries)).toEqual(['a.test', 'c.test']);
    expect(await resolver.lookup('other.test', 4)).toEqual([]);
  });

  test('a loop of aliases ends', async () => {
    const { resolver } = await serving(({ name }) => ({ answers: [aliasRecord(name, name === 'a' ? 'b' : 'a')] }));
    await expect(resolver.lookup('a', 4)).rejects.toThrow('more than 12 aliases');
  });

  test('IPv6 addresses come in our one spelling', async () => {
    const { resolver } = await serving(zone({ 'a.test': ['2001:0:0:1:0:0:0:1', '::ffff:a00:1'] }));
    expect(await resolver.lookup('a.test', 6)).toEqual(['2001:0:0:1::1', '10.0.0.1']);
  });

  test('a truncated reply is asked for over TCP, and 16 addresses are kept', async () => {
    const hosts = Array.from({ length: 200 }, (_, i) => `203.0.113.${i}`);
    const { resolver } = await serving((query) =>
      query.tcp ? zone({ a: hosts })(query) : { flags: packet.TRUNCATED_RESPONSE },
    );
    expect(await resolver.lookup('a', 4)).toEqual(hosts.slice(0, 16));
  });

  test('only the reply of that server to that query counts', async () => {
    const stranger = await udpPeer();
    const { resolver, server } = await serving((query) => {
      const forged = { answers: [addressRecord(query.name, FORGED)] };
      stranger.send(replyTo(query, forged), query.from);
      for (const change of [{ id: query.id ^ 1 }, { name: 'b.test' }, { type: 'AAAA' }]) {
        server.send(replyTo({ ...query, ...change }, forged), query.from);
      }
      server.send(replyTo(query, { ...forged, type: 'query' }), query.from);
      for (const length of [0, 3, 12, 15]) server.send(replyTo(query, forged).subarray(0, length), query.from);
      return replyTo({ ...query, name: 'A.Test' }, anyName(query));
    });
    expect(await resolver.lookup('a.test', 4)).toEqual([REAL]);
  });

  test('queries differ in port and id, and leave no socket behind', async () => {
    const { resolver, queries } = await serving(anyName);
    const before = openSockets();
    await Promise.all(Array.from({ length: 20 }, (_, i) => resolver.lookup(`${i}.test`, 4)));
    expect(new Set(queries.map(({ from }) => from.port)).size).toBeGreaterThan(15);
    expect(new Set(queries.map(({ id }) => id)).size).toBeGreaterThan(15);
    expect(openSockets()).toBeLessThanOrEqual(before);
  });

  test("an upstream carries any type of query, and replies under the asker's id", async () => {
    const server = await nameServer(({ name }) => ({ answers: [{ name, type: 'TXT', data: 'hello' }] }));
    const query = packet.encode({ id: 7, questions: [{ name: 'a.test', type: 'TXT' }] });
    const reply = packet.decode(await udpUpstream(createDirect(NO_NAMES), server)(query, new Cancellation()));
    expect([reply.id, `${reply.answers[0].data}`]).toEqual([7, 'hello']);
  });
});

describe('cache', () => {
  test('lookups of one name share a query', async () => {
    const { resolver, queries } = await serving(anyName);
    const answers = await Promise.all(['a.test', 'A.TEST', 'a.test.'].map((name) => resolver.lookup(name, 4, name)));
    expect([answers, asked(queries)]).toEqual([[[REAL], [REAL], [REAL]], ['a.test']]);
  });

  test.each([
    ['an address', 30, { answers: [addressRecord('a', REAL, 30)] }],
    ['an alias', 10, { answers: [aliasRecord('a', 'b', 10), addressRecord('b', REAL, 30)] }],
    ['a TTL of zero', 1, { answers: [addressRecord('a', REAL, 0)] }],
    ['a TTL of a week', 3600, { answers: [addressRecord('a', REAL, 604_800)] }],
    ['no such name', 20, { flags: NXDOMAIN, authorities: [soaRecord(20)] }],
    ['no such record', 60, { authorities: [soaRecord(86_400)] }],
  ])('%s is kept for %i s', async (_, seconds, reply) => {
    const advance = stoppedClock();
    const { resolver, queries } = await serving(() => reply);
    const hosts = await resolver.lookup('a', 4);
    advance(1000 * seconds - 1);
    expect(resolver.lookup('a', 4)).toBe(hosts);
    advance(1);
    await resolver.lookup('a', 4);
    expect(asked(queries)).toHaveLength(2);
  });

  test('a failure is not kept', async () => {
    let healthy = false;
    const { resolver } = await serving((query) => (healthy ? anyName(query) : { flags: SERVFAIL }));
    await expect(resolver.lookup('a.test', 4)).rejects.toThrow('response code 2');
    healthy = true;
    expect(await resolver.lookup('a.test', 4)).toEqual([REAL]);
  });
});

describe('servers', () => {
  test('a lost query is sent again', async () => {
    const { resolver, queries } = await serving((query) => queries.length > 1 && anyName(query));
    expect(await resolver.lookup('a.test', 4)).toEqual([REAL]);
  });

  test.each([
    ['is silent', silence],
    ['fails', () => ({ flags: SERVFAIL })],
    ['sends broken records', (query) => replyTo(query, anyName(query)).subarray(0, -9)],
  ])('when the first %s the second answers, and is asked first from then on', async (_, answer) => {
    const [bad, good] = [await nameServer(answer), await nameServer(anyName)];
    const resolver = resolverFor([bad, good]);
    expect([await resolver.lookup('a.test', 4), await resolver.lookup('b.test', 4)]).toEqual([[REAL], [REAL]]);
    expect(asked(bad.queries)).toEqual(['a.test']);
  });

  test("the system's list is followed as it changes", async () => {
    const advance = stoppedClock();
    const servers = [];
    const resolver = resolverFor(servers);
    await expect(resolver.lookup('a.test', 4)).rejects.toThrow('no name server is known');
    servers.push(await nameServer(anyName));
    advance(5000);
    expect(await resolver.lookup('a.test', 4)).toEqual([REAL]);
  });

  test('a query that nobody answers fails after 15 s', async () => {
    let heard = () => {};
    const { resolver } = await serving(() => heard());
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const outcome = codeOf(resolver.lookup('a.test', 4));
    await new Promise((resolve) => (heard = resolve));
    await vi.advanceTimersByTimeAsync(15_000);
    expect([await outcome, vi.getTimerCount()]).toEqual(['ETIMEDOUT', 0]);
  });

  test('closing fails what is under way, and frees its socket', async () => {
    const { resolver, queries } = await serving(silence);
    const outcome = codeOf(resolver.lookup('a.test', 4));
    await eventually(() => expect(queries).not.toEqual([]));
    const during = openSockets();
    resolver.close();
    expect([await outcome, await codeOf(resolver.lookup('b.test', 4))]).toEqual(['ECANCELED', 'ECANCELED']);
    await eventually(() => expect(openSockets()).toBe(during - 1));
  });
});

test("one user's 20 slow names hold up neither another user's name nor the hosts file", async () => {
  const { resolver, queries } = await serving((query) => query.name === 'quick.test' && anyName(query), `${REAL} nas`);
  const settled = vi.fn();
  for (let i = 0; i < 20; i++) resolver.lookup(`${i}.test`, 4, 'one').then(settled, settled);
  await eventually(() => expect(asked(queries)).toHaveLength(20));
  expect(await resolver.lookup('quick.test', 4, 'other')).toEqual([REAL]);
  expect(resolver.lookup('nas', 4, 'other')).toEqual([REAL]);
  expect(settled).not.toHaveBeenCalled();
});
