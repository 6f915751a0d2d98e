// Fake addresses are only named to a proxy on loopback, and never dialled.
import { appendFileSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import packet from 'dns-packet';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { configSchema } from '../../src/config/schema.ts';
import { formatAddress } from '../../src/net/address.ts';
import { canonicalHost } from '../../src/net/ip.ts';
import { FakeNames } from '../../src/routing/dns/fake-names.ts';
import { nameServer, zone } from '../helpers/dns.ts';
import { start, startServer } from '../helpers/engine.ts';
import { fakeResolver, fakeSockets } from '../helpers/fake-sockets.ts';
import { eventually, memoryLog, tcpEcho, tempFolder, udpEcho, udpPeer } from '../helpers/net.ts';
import { KEY } from '../helpers/outbounds.ts';
import { CONNECT, PROXY, socks5Ask, socks5Associate, socks5Connect } from '../helpers/socks.ts';

const MINUTE = 60_000;
const RANGES = { range: '198.19.0.0/16', range6: '2001:2:0:19::/64' };
const TWO_ADDRESSES = { ...RANGES, range: '198.19.0.0/30' };

async function configWith(rest = {}, dns = {}) {
  const upstream = await nameServer(zone({ 'nas.lan': ['203.0.113.1'] }));
  const servers = [{ ...upstream.entry, via: 'direct' }];
  const rules = [
    { domain: ['lan'], servers },
    { domain: ['ads.test'], block: true },
  ];
  const inbounds = { proxy: PROXY, dns: { type: 'dns', listen: '127.0.0.1:0', fake: true, servers, rules, ...dns } };
  return { upstream, config: { inbounds, ...rest } };
}

async function ask(engine, name, type = 'A') {
  const client = await udpPeer();
  client.send(packet.encode({ id: 7, questions: [{ name, type }] }), engine.address('dns'));
  const { rcode, answers } = packet.decode((await client.next(15_000)).bytes);
  return rcode === 'NOERROR' ? answers[0]?.data : rcode;
}

function open(ranges, folder?) {
  const log = memoryLog();
  const names = new FakeNames(ranges, folder, log);
  names.start();
  return Object.assign(names, { log, nameAt: (host) => names.reveal({ host, port: 1 })?.host });
}

function calendar() {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => void vi.useRealTimers());
  return (minutes) => vi.setSystemTime(Date.now() + minutes * MINUTE);
}

test('addresses are answered from the ranges, and no name server hears of them', async () => {
  const { upstream, config } = await configWith();
  const engine = await start(config);
  const host = await ask(engine, 'target.test');
  expect(host).toMatch(/^198\.19\./);
  expect(await ask(engine, 'Target.TEST')).toBe(host);
  expect(await ask(engine, 'other.test')).not.toBe(host);
  expect(await ask(engine, 'target.test', 'AAAA')).toMatch(/^2001:2:0:19::c613:/);
  for (const type of ['UNKNOWN_64', 'UNKNOWN_65']) expect(await ask(engine, 'target.test', type)).toBeUndefined();
  for (const name of ['ads.test', '127.0.0.1', 'a b.test']) expect(await ask(engine, name)).toBe('NXDOMAIN');
  expect(upstream.queries).toEqual([]);

  expect(await ask(engine, 'nas.lan')).toBe('203.0.113.1');
  await ask(engine, 'target.test', 'TXT');
  expect(upstream.queries.at(-1)).toMatchObject({ name: 'target.test', type: 'TXT' });
  await engine.reload({ ...config, rules: [{ port: [25], use: 'block' }] });
  expect(await ask(engine, 'target.test')).toBe(host);
});

test('the rules and the server see the name, and replies come from the fake address', async () => {
  const [server, tcp, udp] = await Promise.all([startServer([KEY]), tcpEcho(), udpEcho()]);
  const { config } = await configWith({
    outbounds: { server: { type: 'shadowsocks', server: formatAddress(server.address('ss')), ...KEY } },
    rules: [{ domain: ['target.test'], use: 'server' }],
    default: 'block',
  });
  const engine = await start(config, { resolver: fakeResolver({}) });
  const proxy = engine.address('proxy');
  const association = await socks5Associate(proxy);
  for (const type of ['A', 'AAAA']) {
    const host = await ask(engine, 'target.test', type);
    const peer = await socks5Connect(proxy, { host, port: tcp.port });
    peer.write('hi');
    expect(String(await peer.read(2))).toBe('hi');

    association.send(Buffer.from('ho'), { host, port: udp.port });
    const reply = await association.next(15_000);
    expect([canonicalHost(reply.host), reply.port, String(reply.bytes)]).toEqual([host, udp.port, 'ho']);
  }
});

test('a fake address is never dialled, be it unknown or what a name resolves to', async () => {
  const sockets = fakeSockets();
  const resolver = fakeResolver({ 'loop.test': { 4: ['198.19.0.9'] } });
  const engine = await start((await configWith()).config, { sockets, resolver });
  const proxy = engine.address('proxy');
  const known = await ask(engine, 'loop.test', 'AAAA');
  const association = await socks5Associate(proxy);
  for (const host of ['198.19.0.9', '2001:2:0:19::9', known.replace('::', ':1::'), known]) {
    expect((await socks5Ask(proxy, CONNECT, { host, port: 80 })).reply.code).toBe(2);
    association.send(Buffer.from('x'), { host, port: 80 });
  }
  await eventually(() => expect(engine.counters.get('udp.dropped')).toBe(4), 15_000);
  expect([...sockets.dials, ...sockets.sent()]).toEqual([]);
  expect(engine.log.lines).toContainEqual(expect.objectContaining({ message: expect.stringContaining('no name') }));
});

test('an address is on the disk before it is given out, for its owner alone', async () => {
  const stateFolder = tempFolder();
  const engine = await start((await configWith()).config, { stateFolder });
  const hosts = await Promise.all(['a.test', 'b.test', 'c.test'].map((name) => ask(engine, name)));
  // The first engine has not stopped, as after a kill.
  expect(hosts.map(open(RANGES, stateFolder).nameAt)).toEqual(['a.test', 'b.test', 'c.test']);
  expect(statSync(join(stateFolder, 'fake-names')).mode & 0o777).toBe(0o600);
});

test('a damaged file is reported, keeps its good lines, and is mended', async () => {
  const folder = tempFolder();
  const file = join(folder, 'fake-names');
  const first = open(RANGES, folder);
  const hosts = [await first.addressOf('a.test', 4), await first.addressOf('b.test', 4)];
  writeFileSync(file, `\ufeff${readFileSync(file, 'utf8').replaceAll('\n', '\r\n')}`);
  expect(open(RANGES, folder).log.lines).toEqual([]);
  writeFileSync(file, readFileSync(file, 'utf8').replace('a.test', 'x.test'));
  appendFileSync(file, '33231');
  const second = open(RANGES, folder);
  expect(second.log.lines).toMatchObject([{ level: 'warn', message: expect.stringContaining('damaged'), file }]);
  expect(hosts.map(second.nameAt)).toEqual([undefined, 'b.test']);
  expect(await second.addressOf('a.test', 4)).toBe(hosts[0]);
  const third = open(RANGES, folder);
  expect([third.log.lines, hosts.map(third.nameAt)]).toEqual([[], ['a.test', 'b.test']]);
});

test('a full range gives up only an address that has rested for an hour, across a restart too', async () => {
  const pass = calendar();
  const folder = tempFolder();
  const first = open(TWO_ADDRESSES, folder);
  const [a, b] = [await first.addressOf('a.test', 4), await first.addressOf('b.test', 4)];
  pass(20);
  first.nameAt(a);
  pass(50);
  await expect(open(TWO_ADDRESSES, folder).addressOf('c.test', 4)).rejects.toThrow('within the last hour');
  expect(await first.addressOf('c.test', 4)).toBe(b);
  await expect(first.addressOf('d.test', 4)).rejects.toThrow('within the last hour');
  pass(30);
  const second = open(TWO_ADDRESSES, folder);
  expect(await second.addressOf('d.test', 4)).toBe(a);
  expect([a, b].map(second.nameAt)).toEqual(['d.test', 'c.test']);
});

test('the file stays in proportion to the names', async () => {
  const pass = calendar();
  const folder = tempFolder();
  const names = open(RANGES, folder);
  for (let round = 0; round < 20; round++) {
    const known = Array.from({ length: 200 }, (_, index) => `n${index}.test`);
    await Promise.all([...known, `new${round}.test`].map((name) => names.addressOf(name, 4)));
    pass(31);
  }
  expect(readFileSync(join(folder, 'fake-names'), 'utf8').split('\n').length).toBeLessThan(2000);
});

test('whatever is asked and when, an address keeps its name for an hour after its last use', async () => {
  const pass = calendar();
  const steps = fc.array(fc.tuple(fc.nat(9), fc.nat(25)), { maxLength: 60, size: 'max' });
  const property = fc.asyncProperty(steps, async (asked) => {
    const names = open({ ...RANGES, range: '198.19.0.0/29' });
    const given = new Map();
    for (const [number, minutes] of asked) {
      pass(minutes);
      const name = `n${number}.test`;
      const host = await names.addressOf(name, 4).catch(() => undefined);
      const recent = [...given].filter(([, { at }]) => Date.now() - at < 60 * MINUTE);
      if (!host) expect(recent).toHaveLength(6);
      else {
        expect(host).toMatch(/^198\.19\.0\.[1-6]$/);
        for (const [other, use] of recent) expect(other === host).toBe(use.name === name);
        expect(names.nameAt(await names.addressOf(name, 6))).toBe(name);
        given.set(host, { name, at: Date.now() });
      }
    }
  });
  await fc.assert(property, { seed: 8, numRuns: 50 });
});

test.each([{ range: '0.0.0.0/0' }, { range: '198.19.0.1' }, { range: 'fd00::/16' }, { range6: 'fd00::/112' }])(
  'the range %o is refused',
  (fake) => expect(() => configSchema.parse({ dns: { fake } })).toThrow(/is not an IPv[46] network with a prefix/),
);
