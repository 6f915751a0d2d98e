// Addresses in 203.0.113.0/24 and 2001:db8::/32 are only looked up, never dialled.
import { createServer } from 'node:http';
import packet from 'dns-packet';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { checkConfig } from '../src/engine/check.ts';
import { framed } from '../src/routing/dns/messages.ts';
import { Reply, ReplyCache } from '../src/routing/dns/reply-cache.ts';
import { Request } from '../src/routing/dns/request.ts';
import { stoppedClock } from './helpers/clock.ts';
import { addressRecord, NXDOMAIN, nameServer, replyTo, SERVFAIL, soaRecord, zone } from './helpers/dns.ts';
import { start } from './helpers/engine.ts';
import { later } from './helpers/fake-sockets.ts';
import { eventually, listening, memoryLog, tcpClient, udpPeer } from './helpers/net.ts';
import { fileWith } from './helpers/rules.ts';

const [ONE, TWO, SIX] = ['203.0.113.1', '203.0.113.2', '2001:db8::1'];
const always =
  (...hosts) =>
  (query) =>
    zone({ [query.name]: hosts })(query);
const queryFor = (name, type = 'A', fields = {}) =>
  packet.encode({ id: 7, flags: packet.RECURSION_DESIRED, questions: [{ name, type }], ...fields });
const edns = (fields) => ({ additionals: [{ type: 'OPT', name: '.', udpPayloadSize: 4096, ...fields }] });
const namesAsked = ({ queries }) => [...new Map(queries.map(({ id, name }) => [`${id} ${name}`, name])).values()];
const readReply = async (client) => packet.decode(await client.read((await client.read(2)).readUInt16BE()));

const configWith = (inbound, rest = {}) => ({
  inbounds: { dns: { type: 'dns', listen: '127.0.0.1:0', ...inbound } },
  ...rest,
});

/** `ask` gives a reply's addresses, or its response code unless that is NOERROR. */
async function serve(inbound, rest?) {
  const engine = await start(configWith(inbound, rest));
  const address = engine.address('dns');
  async function exchange(bytes, from?) {
    const client = await udpPeer(from);
    client.send(bytes, address);
    return packet.decode((await client.next(20_000)).bytes);
  }
  async function ask(name, type?, from?) {
    const { rcode, answers } = await exchange(queryFor(name, type), from);
    return rcode === 'NOERROR' ? answers.map(({ data }) => data) : rcode;
  }
  return { engine, address, exchange, ask };
}

test('a query passes without what tells of the client, and its reply has the spelling of the question', async () => {
  const server = await nameServer(({ name }) => ({
    answers: [{ name, type: 'UNKNOWN_65', data: Buffer.of(0, 1, 0) }],
  }));
  const { exchange } = await serve({ servers: [server.entry] });
  const options = [{ code: 'CLIENT_SUBNET', ip: '203.0.113.0', sourcePrefixLength: 24 }];
  const reply = await exchange(queryFor('A.tEst', 'UNKNOWN_65', edns({ options, flags: packet.DNSSEC_OK })));
  expect(reply).toMatchObject({ id: 7, questions: [{ name: 'A.tEst' }], answers: [{ data: Buffer.of(0, 1, 0) }] });
  expect(server.queries[0]).toMatchObject({
    name: 'a.test',
    message: { additionals: [{ options: [], flag_do: true }] },
  });
});

test('hosts come first, then the first rule that holds, then the servers', async () => {
  const [usual, special] = [await nameServer(always(ONE, SIX)), await nameServer(always(TWO), 'tls')];
  const rules = [
    { exactDomain: ['fine.ads.test'], domainPattern: ['^lan\\d'], servers: [special.entry] },
    { list: ['ads'], block: true },
  ];
  const { ask } = await serve(
    { servers: [usual.entry], rules },
    { lists: { ads: { file: fileWith('ads.test') } }, dns: { hosts: { 'nas.ads.test': [TWO] } } },
  );
  expect([await ask('a.test'), await ask('a.test', 'AAAA')]).toEqual([[ONE], [SIX]]);
  expect([await ask('FINE.ads.test'), await ask('lan1'), await ask('x.ADS.test')]).toEqual([[TWO], [TWO], 'NXDOMAIN']);
  expect(await Promise.all(['A', 'AAAA', 'TXT'].map((type) => ask('nas.ads.test', type)))).toEqual([[TWO], [], []]);
  expect(await ask('localhost', 'AAAA')).toEqual(['::1']);
  expect(new Set(namesAsked(usual))).toEqual(new Set(['a.test']));
});

test.each([
  ['A', [], [SIX]],
  ['AAAA', [ONE], []],
])('drop: %s', async (type, ...expected) => {
  const server = await nameServer(always(ONE, SIX));
  const { ask } = await serve({ servers: [server.entry], drop: [type] }, { dns: { hosts: { nas: [ONE, SIX] } } });
  for (const name of ['a.test', 'nas']) expect([await ask(name), await ask(name, 'AAAA')]).toEqual(expected);
  expect(server.queries.map((query) => query.type)).not.toContain(type);
});

test('a name that depends on a list which has not arrived goes to no server', async () => {
  const page = later();
  const site = await listening(createServer(async (_, response) => response.end(await page)));
  const server = await nameServer(always(ONE));
  const rules = [
    { domain: ['early.test'], servers: [server.entry] },
    { list: ['ads'], block: true },
  ];
  const { ask } = await serve(
    { servers: [server.entry], rules },
    { lists: { ads: { url: `http://127.0.0.1:${site.port}` } } },
  );
  const waiting = ask('a.test');
  expect(await ask('early.test')).toEqual([ONE]);
  page.resolve('');
  expect([await waiting, await ask('b.test'), namesAsked(server)]).toEqual(['SERVFAIL', 'SERVFAIL', ['early.test']]);
});

describe('ways', () => {
  test.each(['udp', 'tcp'])('clients that rules send different ways over %s share no reply', async (kind) => {
    const [usual, special] = [await nameServer(always(ONE), kind), await nameServer(always(TWO), kind)];
    const rules = [
      { source: ['127.0.0.2'], network: kind, rewrite: `:${special.port}` },
      { source: ['127.0.0.3'], use: 'block' },
    ];
    const { ask } = await serve({ servers: [usual.entry] }, { rules });
    const answers = [];
    for (const last of [1, 2, 3, 4]) answers.push(await ask('a.test', 'A', `127.0.0.${last}`));
    expect([answers, namesAsked(usual)]).toEqual([[[ONE], [TWO], 'REFUSED', [ONE]], ['a.test']]);
  });

  test('a reload of the rules moves the next query, although a connection was kept', async () => {
    const [before, after] = [await nameServer(always(ONE), 'tcp'), await nameServer(always(TWO), 'tcp')];
    const inbound = { servers: [before.entry] };
    const { ask, engine } = await serve(inbound);
    expect(await ask('a.test')).toEqual([ONE]);
    await engine.reload(configWith(inbound, { rules: [{ rewrite: `:${after.port}` }] }));
    expect(await ask('a.test')).toEqual([TWO]);
  });

  test('a default outbound without UDP carries the query over TCP, and when it is down nothing does', async () => {
    const proxy = await start({ inbounds: { in: { type: 'proxy', listen: '127.0.0.1:0' } } });
    const server = await nameServer(always(ONE));
    const { ask } = await serve(
      { servers: [server.entry], rules: [{ domain: ['lan'], servers: [{ ...server.entry, via: 'direct' }] }] },
      { outbounds: { web: `http://127.0.0.1:${proxy.address('in').port}` }, default: 'web' },
    );
    expect(await ask('a.test')).toEqual([ONE]);
    await proxy.stop();
    expect([await ask('b.test'), await ask('c.lan')]).toEqual(['SERVFAIL', [ONE]]);
    expect(new Set(server.queries.map(({ name, tcp }) => `${name} ${tcp}`))).toEqual(
      new Set(['a.test true', 'c.lan false']),
    );
  });

  test('a server that fails gives way to the next', async () => {
    const [bad, good] = [await nameServer(() => ({ flags: SERVFAIL })), await nameServer(always(ONE))];
    expect(await (await serve({ servers: [bad.entry, good.entry] })).ask('a.test')).toEqual([ONE]);
  });
});

describe('cache', () => {
  test('a reply is served with what is left of its TTL, and then asked for again', async () => {
    const server = await nameServer(zone({ 'a.test': [ONE] }, 30));
    const { exchange } = await serve({ servers: [server.entry] });
    const advance = stoppedClock();
    const ttls = [];
    for (const ms of [0, 29_000, 1000]) {
      advance(ms);
      ttls.push((await exchange(queryFor('a.test'))).answers[0].ttl);
    }
    expect([ttls, namesAsked(server).length]).toEqual([[30, 1, 30], 2]);
  });

  const replyWith = (fields) => new Reply(replyTo({ name: 'a', type: 'A' }, fields));

  test.each([
    ['a TTL of a week', 3600, { answers: [addressRecord('a', ONE, 604_800)], ...edns() }],
    ['a TTL of zero', 0, { answers: [addressRecord('a', ONE), addressRecord('a', TWO, 0)] }],
    ['no such name', 20, { flags: NXDOMAIN, authorities: [soaRecord(20)] }],
    ['no such record', 60, { authorities: [soaRecord(86_400)] }],
    ['an absence without SOA', 0, { flags: NXDOMAIN }],
  ])('%s is kept for %i s', (_, seconds, fields) => {
    const advance = stoppedClock();
    const reply = replyWith(fields);
    advance(Math.max(1000 * seconds - 1, 0));
    expect(reply.isFresh).toBe(seconds > 0);
    advance(1);
    expect(reply.isFresh).toBe(false);
  });

  test('it holds 4,096 replies of at most 4 KiB', () => {
    const [cache, record] = [new ReplyCache(), addressRecord('a', ONE)];
    const small = replyWith({ answers: [record] });
    for (let i = 0; i <= 4096; i++) cache.keep(`${i}`, small);
    cache.keep('large', replyWith({ answers: Array(300).fill(record) }));
    expect(['0', '1', '4096', 'large'].map((key) => cache.get(key))).toEqual([undefined, small, small, undefined]);
  });
});

test.each([
  [20, {}, false],
  [30, {}, true],
  [30, edns(), false],
  [60, edns(), true],
])('%i addresses to a client with %j: truncated is %s, and TCP has them all', async (count, fields, isTruncated) => {
  const server = await nameServer(always(...Array.from({ length: count }, (_, i) => `203.0.113.${i}`)));
  const { exchange, address } = await serve({ servers: [server.entry] });
  const { flag_tc, answers } = await exchange(queryFor('a.test', 'A', fields));
  expect([flag_tc, answers.length]).toEqual([isTruncated, isTruncated ? 0 : count]);
  const client = await tcpClient(address);
  client.write(framed(queryFor('a.test', 'A', fields)));
  expect((await readReply(client)).answers).toHaveLength(count);
});

describe('over TCP', () => {
  test('queries may be cut anywhere or sent together, overtake each other, and outlast a half-close', async () => {
    const slow = later();
    const server = await nameServer((query) => (query.name === 'slow.test' ? slow : always(ONE)(query)), 'tcp');
    const client = await tcpClient((await serve({ servers: [server.entry], network: 'tcp' })).address);
    await client.trickle(framed(queryFor('slow.test', 'A', { id: 1000 })));
    client.socket.end(
      Buffer.concat(Array.from({ length: 200 }, (_, id) => framed(queryFor(`${id}.test`, 'A', { id })))),
    );
    const ids = new Set();
    for (let i = 0; i < 200; i++) ids.add((await readReply(client)).id);
    slow.resolve({ flags: NXDOMAIN });
    expect([ids.size, (await readReply(client)).id, `${await client.rest()}`, client.state]).toEqual([
      200,
      1000,
      '',
      'end',
    ]);
  });

  test('an idle connection is closed, and so is one that sends no DNS', async () => {
    const { address } = await serve({ servers: [(await nameServer(always(ONE))).entry], handshakeTimeout: '1s' });
    const [idle, wrong] = [await tcpClient(address), await tcpClient(address)];
    idle.write(framed(queryFor('localhost')));
    wrong.write('GET / HTTP/1.1\r\n\r\n');
    expect((await readReply(idle)).answers).toHaveLength(1);
    await Promise.all([idle.rest(), wrong.rest()]);
    expect([idle.state, wrong.state]).toEqual(['end', 'ECONNRESET']);
  });

  test('when a reload changes the inbound, a connection gets its answer and then ends', async () => {
    const answer = later();
    const server = await nameServer(() => answer, 'tcp');
    const { address, engine } = await serve({ servers: [server.entry] });
    const client = await tcpClient(address);
    client.write(framed(queryFor('a.test')));
    await eventually(() => expect(server.queries).not.toEqual([]));
    await engine.reload(configWith({ servers: [server.entry], drop: ['A'] }));
    answer.resolve({ answers: [addressRecord('a.test', ONE)] });
    expect([(await readReply(client)).answers[0].data, `${await client.rest()}`, client.state]).toEqual([
      ONE,
      '',
      'end',
    ]);
  });
});

describe('bounds', () => {
  test('a client with 256 queries waiting is ignored, and others are served', async () => {
    const slow = later();
    const server = await nameServer((query) => (query.name === 'slow.test' ? slow : always(ONE)(query)), 'tcp');
    const { address, ask } = await serve({ servers: [server.entry] });
    const greedy = await udpPeer('127.0.0.2');
    for (let id = 0; id < 300; id++) {
      greedy.send(queryFor('slow.test', 'A', { id }), address);
      if (id % 50 === 49) expect(await ask('a.test')).toEqual([ONE]);
    }
    slow.resolve({ flags: NXDOMAIN });
    await eventually(() => expect(greedy.inbox).toHaveLength(256));
    expect(await ask('a.test', 'A', '127.0.0.2')).toEqual([ONE]);
    expect(greedy.inbox).toHaveLength(256);
  });

  test('a banned client, a reply and a scrap get silence', async () => {
    const { address, ask } = await serve({
      servers: [(await nameServer(always(ONE))).entry],
      limits: { ban: ['127.0.0.2'] },
    });
    const [banned, confused] = [await udpPeer('127.0.0.2'), await udpPeer()];
    banned.send(queryFor('localhost'), address);
    for (const bytes of [queryFor('localhost', 'A', { type: 'response' }), Buffer.alloc(11)])
      confused.send(bytes, address);
    expect([await ask('localhost'), banned.inbox, confused.inbox]).toEqual([['127.0.0.1'], [], []]);
  });

  test.each([
    ['FORMERR', queryFor('a.test').subarray(0, -1)],
    ['FORMERR', packet.encode({ id: 7 })],
    ['FORMERR', queryFor('a.test', 'A', edns()).subarray(0, -1)],
    ['NOTIMP', queryFor('a.test', 'A', { flags: 5 << 11 })],
    ['NOTIMP', queryFor('a.test', 'ANY')],
    ['NOTIMP', queryFor('a.test', 'AXFR')],
  ])('a query that cannot be served gets %s', async (rcode, bytes) => {
    expect(await (await serve({ servers: [(await nameServer(always(ONE))).entry] })).exchange(bytes)).toMatchObject({
      id: 7,
      rcode,
    });
  });

  test('however a query is damaged, the refusal is well formed and no longer than it', () => {
    const damage = fc.array(fc.tuple(fc.nat(34), fc.constantFrom(0, 1, 2, 41, 63, 64, 0xc0, 0xff)), { maxLength: 4 });
    const property = fc.property(damage, fc.nat(60), (changes, length) => {
      const bytes = queryFor('a.test', 'A', edns());
      for (const [at, value] of changes) bytes[at] = value;
      const query = bytes.subarray(0, length);
      const reply = Request.read(query)?.reply(5);
      if (!reply) return;
      expect(packet.decode(reply)).toMatchObject({ type: 'response', id: query.readUInt16BE(0), rcode: 'REFUSED' });
      expect(reply.length).toBeLessThanOrEqual(query.length);
    });
    fc.assert(property, { numRuns: 2000 });
  });
});

test.each([
  [{ domain: ['a.test'] }, [], 'either servers or block'],
  [{ block: true }, [], 'needs domain'],
  [{ list: ['ads'], block: true }, ['list', 0], 'not the name of a list'],
  [{ domain: ['a.test'], servers: ['ns.test'] }, ['servers', 0], 'needs an IP address'],
])('the rule %j is refused with its place', async (rule, path, message) => {
  const error = await checkConfig(configWith({ servers: ['::1'], rules: [rule] }), memoryLog()).catch((error) => error);
  expect([error.path, error.message]).toEqual([
    ['inbounds', 'dns', 'rules', 0, ...path],
    expect.stringContaining(message),
  ]);
});

test.each([
  [{ listen: ':53' }, 1],
  [{ listen: ':53', limits: { allow: ['192.168.0.0/16'] } }, 0],
  [{}, 0],
])('%j earns %i warnings of an open name server', async (fields, count) => {
  const log = memoryLog();
  await checkConfig(configWith({ servers: ['::1'], ...fields }), log);
  expect(log.lines.filter(({ message }) => message.includes('answers anyone'))).toHaveLength(count);
});
