import { expect, onTestFinished, test, vi } from 'vitest';
import { Tallies } from '../../src/base/tallies.ts';
import { checkConfig } from '../../src/engine/check.ts';
import { createLocator } from '../../src/engine/metrics/places.ts';
import { render } from '../../src/engine/metrics/series.ts';
import { History } from '../../src/operator/history.ts';
import { createMonitor } from '../../src/operator/monitor.ts';
import { stoppedClock } from '../helpers/clock.ts';
import { start, startClient } from '../helpers/engine.ts';
import { get, parseMetrics, scrape, total } from '../helpers/metrics.ts';
import { memoryLog, seededBytes, tcpClient, tcpEcho, tcpServer, udpEcho, udpPeer } from '../helpers/net.ts';
import { contextWith, fileWith, mmdb } from '../helpers/rules.ts';
import { datagramSealer, firstFlight, keyOf } from '../helpers/shadowsocks.ts';
import { CONNECT, PROXY, socks5Ask, socks5Associate, socks5Connect } from '../helpers/socks.ts';

const KEY = keyOf('aes-256-gcm');
const listen = '127.0.0.1:0';
const soon = (check) => vi.waitFor(check, { timeout: 15_000, interval: 20 });

const configWith = ({ key = {}, inbound = {}, metrics = {} } = {}) => ({
  inbounds: {
    ss: { type: 'shadowsocks', listen, allowPrivate: true, keys: [{ id: 'ann', ...KEY, ...key }], ...inbound },
  },
  metrics: { listen, ...metrics },
});

async function startCounted(options?) {
  const engine = await start(configWith(options));
  const monitor = createMonitor(engine);
  onTestFinished(() => monitor.close());
  return { engine, monitor, ss: engine.address('ss'), read: () => scrape(engine.address('metrics')) };
}

test('counts an open connection and a mapping, and names no client and no target', async () => {
  const { engine, monitor, ss, read } = await startCounted();
  const [target, echo, udp] = [await tcpEcho('127.0.0.3'), await udpEcho('127.0.0.3'), await udpPeer('127.0.0.2')];
  const client = await tcpClient(ss, { localAddress: '127.0.0.2' });
  const [flight, datagram] = [firstFlight(KEY, target, 'hello'), datagramSealer(KEY)(echo, 'abc')];
  client.write(flight);
  await client.read(32 + 18 + 5 + 16);
  udp.send(datagram, ss);
  const reply = await udp.next(15_000);

  const series = await read();
  const bytes = (proto) =>
    ['c>p', 'p>t', 'p<t', 'c<p'].map((dir) =>
      series.get(`shadowsocks_data_bytes{access_key="ann",dir="${dir}",proto="${proto}"}`),
    );
  expect(bytes('tcp')).toEqual([flight.length, 5, 5, 71]);
  expect(bytes('udp')).toEqual([datagram.length, 3, 3, reply.bytes.length]);
  expect([series.get('shadowsocks_keys'), series.get('shadowsocks_ports')]).toEqual([1, 2]);
  expect(total(await read(), 'shadowsocks_tcp_connections_opened')).toBe(1);
  expect(await monitor.live()).toMatchObject({ up: 8, down: 8, connections: 1, mappings: 1 });
  const snapshot = await engine.measure();
  expect(structuredClone(snapshot)).toStrictEqual(snapshot);
  expect(JSON.stringify(snapshot)).not.toMatch(/127\.0\.0\.[23]/);

  const summed = parseMetrics(String(await render({ ...snapshot, totals: Array(300).fill(snapshot.totals).flat() })));
  expect(total(summed, 'shadowsocks_data_bytes', 'p>t')).toBe(300 * 8);
  const { server, accessKeys } = await monitor.outline(60_000);
  expect(server.dataTransferred.bytes).toBe(8 + 71 + reply.bytes.length);
  expect(accessKeys).toMatchObject([{ accessKeyId: 'ann', connection: { peakDeviceCount: { data: 1 } } }]);
});

test('tells which side broke a connection', async () => {
  const { ss, read } = await startCounted();
  const breaker = await tcpServer((socket) => socket.on('data', () => socket.resetAndDestroy()));
  (await tcpClient(ss)).write(firstFlight(KEY, breaker));
  const client = await tcpClient(ss);
  client.write(firstFlight(KEY, await tcpServer((socket) => socket.on('error', () => {}).write('hi'))));
  await client.read(1);
  client.socket.resetAndDestroy();
  await soon(async () => {
    const series = await read();
    for (const status of ['ERR_RELAY_TARGET', 'ERR_RELAY_CLIENT']) {
      expect(total(series, 'shadowsocks_tcp_connections_closed', status, '"ann"')).toBe(1);
    }
  });
});

test('a probe that waits for the deadline is counted', async () => {
  const { ss, read, monitor } = await startCounted({ inbound: { handshakeTimeout: '50ms' } });
  await tcpClient(ss);
  await soon(async () => expect(total(await read(), 'shadowsocks_tcp_probes_count', 'error="timeout"')).toBe(1));
  expect(await monitor.probes()).toEqual({
    total: 1,
    byStatus: { ERR_CIPHER: 1 },
    recent: [{ time: expect.any(Number), port: ss.port, bytes: 0, status: 'ERR_CIPHER' }],
  });
});

test('counts sessions, links, padding and refusals', async () => {
  const key = keyOf('2022-blake3-aes-256-gcm');
  const { ss, read } = await startCounted({ key: { ...key, maxShapeRate: '5mbit' } });
  const shaped = await startClient(ss, { ...key, shape: 'constant:1mbit', datagramShape: 'constant:1mbit' });
  await startClient(ss, { ...key, shape: 'constant:50mbit' });
  await socks5Connect(shaped.address('proxy'), await tcpEcho());
  (await socks5Associate(shaped.address('proxy'))).send(Buffer.from('hi'), await udpEcho());
  await soon(async () => {
    const series = await read();
    expect(series.get('winnow_shaping_sessions')).toBeGreaterThan(0);
    expect(series.get('winnow_shaping_links')).toBe(1);
    expect(total(series, 'winnow_shaping_padding_bytes_total', 'c<p', '"ann"')).toBeGreaterThan(0);
    expect(total(series, 'shadowsocks_data_bytes', 'c<p', 'tcp', '"ann"')).toBeGreaterThan(20_000);
    expect(total(series, 'winnow_shaping_refusals_total', '"rate"')).toBeGreaterThan(0);
  });
  await shaped.stop();
  await soon(async () => expect((await read()).get('winnow_shaping_sessions')).toBe(0));
});

test('counts what limits do', async () => {
  const { ss, read } = await startCounted({ key: { limits: { data: 4 } } });
  const target = await tcpServer((socket) => socket.on('error', () => {}));
  for (const _ of [1, 2]) {
    const client = await tcpClient(ss);
    client.write(firstFlight(KEY, target));
    await client.rest();
  }
  const series = await read();
  expect(total(series, 'winnow_limit_events_total', 'dataUsedUp')).toBe(1);
  expect(total(series, 'winnow_limit_events_total', 'refused')).toBe(1);
  expect(total(series, 'shadowsocks_tcp_connections_closed', 'ERR_BLOCKED')).toBe(1);
});

test('a secret path hides the metrics and the health check, and a reload can bring one', async () => {
  const { engine } = await startCounted();
  const statuses = () =>
    Promise.all(
      ['/metrics?a=b', '/healthz', '/s3cret', '/s3cret/healthz', '/'].map(
        async (path) => (await get(engine.address('metrics'), path)).status,
      ),
    );
  expect(await statuses()).toEqual([200, 200, 404, 404, 404]);
  await engine.reload(configWith({ metrics: { path: 's3cret' } }));
  expect(await statuses()).toEqual([404, 404, 200, 200, 404]);
  expect(JSON.stringify(engine.log.lines)).not.toContain('s3cret');
  await expect(checkConfig(configWith({ metrics: { path: '/a b' } }), memoryLog())).rejects.toThrow('may hold only');
  await expect(engine.reload({ inbounds: { metrics: PROXY }, metrics: { listen } })).rejects.toThrow('takes this name');
});

test('the listener is no target, even where private ones are', async () => {
  const engine = await start({ inbounds: { proxy: PROXY }, metrics: { listen } });
  await socks5Connect(engine.address('proxy'), await tcpEcho());
  const { reply } = await socks5Ask(engine.address('proxy'), CONNECT, engine.address('metrics'));
  expect(reply.code).toBe(2);
});

test('labels are escaped and cut, and a long reply is whole', async () => {
  const { engine, read } = await startCounted();
  for (const id of ['a"b\\c\nd', `${'x'.repeat(300)}1`, `${'x'.repeat(300)}2`, seededBytes('id', 200).toString()]) {
    engine.counters.tallies.of(id, '127.0.0.1').tcp.client.sent++;
  }
  for (let n = 0; n < 2100; n++) engine.counters.tallies.of(`many ${n}`, '127.0.0.1').udp.client.sent++;
  const series = await read();
  expect(total(series, 'shadowsocks_data_bytes', 'many')).toBe(2100);
  expect(total(series, 'shadowsocks_data_bytes', String.raw`"a\"b\\c\nd"`)).toBe(1);
  expect(total(series, 'shadowsocks_data_bytes', `"${'x'.repeat(256)}"`)).toBe(2);
});

test('the tables are bounded', () => {
  const tallies = new Tallies();
  for (let n = 0; n < 50_010; n++) tallies.of(`key ${n}`, 'host').opened++;
  for (let port = 0; port < 2000; port++) {
    tallies.noteProbe({ time: 0, port, bytes: 1, status: 'ERR_CIPHER' }, `host:${port}`, 'eof');
  }
  const { totals, probes, recentProbes } = tallies.measures();
  expect([totals.length, probes.length, recentProbes.length]).toEqual([50_001, 1025, 200]);
  expect(totals.at(-1)).toMatchObject({ key: '(other)', opened: 10 });
});

test('tunnel time runs once for each address of a key', () => {
  const pass = stoppedClock();
  const tally = new Tallies().of('ann', 'a');
  for (const host of ['a', 'a', 'b']) tally.enter(host);
  pass(1000);
  for (const host of ['a', 'b']) tally.leave(host);
  pass(500);
  expect(tally.totals().tunnelMs).toBe(2500);
});

test('the history answers for a period, and forgets after a month', () => {
  const [HOUR, DAY] = [3_600_000, 86_400_000];
  const tally = new Tallies().of('ann', 'a');
  const history = new History(0);
  for (let hour = 1; hour <= 40 * 24; hour++) {
    tally.tcp.target.sent += hour === 39 * 24 ? 36_000 : 3600;
    history.record([{ ...tally.totals(), tunnelMs: 2 * hour * HOUR }], hour * HOUR);
  }
  const since = (ms) => history.since(40 * DAY - ms);
  expect(since(2 * HOUR).keys.get('ann')).toMatchObject({ bytes: 7200, peakDevices: { value: 2 } });
  expect(since(2 * HOUR).peak.value).toBe(1);
  expect(since(7 * DAY).peak).toEqual({ value: 10, time: 39 * DAY });
  expect(since(99 * DAY).keys.get('ann').tunnelMs).toBe(2 * 31 * DAY);
});

test('places come from the two databases', () => {
  const countries = fileWith(mmdb({ '198.51.100.0/24': { country: { iso_code: 'NL' } } }));
  const networks = fileWith(
    mmdb({ '198.51.100.0/25': { autonomous_system_number: 64_500, autonomous_system_organization: 'Net' } }),
  );
  const locate = createLocator({ listen, countries, networks }, contextWith());
  expect(['198.51.100.1', '198.51.100.200', '203.0.113.1', '::1'].map(locate)).toEqual([
    { location: 'NL', asn: '64500', asorg: 'Net' },
    ...['NL', 'ZZ', 'XL'].map((location) => ({ location, asn: '', asorg: '' })),
  ]);
  expect(() => createLocator({ listen, networks: fileWith('text') }, contextWith())).toThrow('not a whole mmdb');
});
