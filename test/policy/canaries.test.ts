// Every secret and destination here is marked, and no output may hold a mark, even at the level debug.
import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { Output } from '../../src/carriers/plugin/output.ts';
import { logCrash } from '../../src/cli/crash.ts';
import { METRICS } from '../../src/engine/metrics/snapshot.ts';
import { refusalOf } from '../helpers/dialects.ts';
import { start } from '../helpers/engine.ts';
import { fakeResolver } from '../helpers/fake-sockets.ts';
import { add, managerClient } from '../helpers/manager.ts';
import { get } from '../helpers/metrics.ts';
import { closedPort, eventually, memoryLog, tcpClient, tcpEcho, tempFolder, udpEcho, udpPeer } from '../helpers/net.ts';
import { authority, CONNECT, socks5Ask, socks5Associate, socks5Connect } from '../helpers/socks.ts';
import { CASES, clientOf, inboundOf, SECRET, WRONG_SECRET } from './inbounds.ts';

const HOST = '127.77.66.55';
const MARK = /canary|127\.77\.66\.55/i;
const resolver = fakeResolver({ 'canary.test': { 4: [HOST] } });

const counted = (engine, event, least) =>
  eventually(() => expect(engine.counters.snapshot()[event]).toBeGreaterThanOrEqual(least), 15_000);

async function expectNoMark(server, ...clients) {
  const metrics = await (await get(server.address(METRICS), '/metrics')).text();
  expect(metrics).toContain('winnow_events_total');
  for (const engine of [...clients, server]) await engine.stop();
  const lines = [server, ...clients].flatMap(({ log }) => log.lines.map((line) => JSON.stringify(line)));
  expect([...lines, ...metrics.split('\n')].filter((line) => MARK.test(line))).toEqual([]);
}

test.each(CASES)('$type, $way, tells no secret and no destination', async (each) => {
  const [echo, datagrams, closed] = [await tcpEcho(HOST), await udpEcho(HOST), await closedPort()];
  const config = {
    metrics: { listen: '127.0.0.1:0' },
    inbounds: { in: inboundOf(each, { allowPrivate: true }) },
    outbounds: { dead: `socks5://canary:${encodeURIComponent(SECRET)}@${authority(closed)}` },
    rules: [
      { domain: ['blocked.canary.test'], use: 'block' },
      { domain: ['far.canary.test'], use: 'dead' },
    ],
    default: 'direct',
  };
  const server = await start(config, { resolver });
  const [client, stranger] = [await clientOf(each, server), await clientOf(each, server, WRONG_SECRET)];
  const ask = (engine, host, port) =>
    socks5Ask(engine.address('proxy'), CONNECT, { host, port }).then(
      ({ peer }) => peer.write('canary'),
      () => {},
    );
  void ask(stranger, 'canary.test', echo.port);

  const peer = await socks5Connect(client.address('proxy'), { host: 'canary.test', port: echo.port });
  peer.write('canary');
  expect(String(await peer.read(6))).toBe('canary');
  peer.socket.resetAndDestroy();
  for (const host of ['canary.test', HOST, 'no.canary.test', 'blocked.canary.test', 'far.canary.test']) {
    await ask(client, host, closed.port);
  }
  await counted(server, 'tcp.dialFailed', 4);
  await counted(server, 'tcp.refused', 1);
  expect(server.log.lines).toContainEqual(expect.objectContaining({ message: 'cannot reach the server' }));

  if (each.udp) {
    const association = await socks5Associate(client.address('proxy'));
    await eventually(() => {
      for (const host of ['no.canary.test', 'blocked.canary.test', 'canary.test']) {
        association.send('canary', { host, port: datagrams.port });
      }
      return association.next(200);
    }, 15_000);
  }
  const prober = await tcpClient(server.address('in'));
  prober.socket.end(`GET http://canary:${SECRET}@canary.test:1/canary HTTP/1.1\r\nHost: canary.test\r\n\r\n`.repeat(3));
  await eventually(() => expect(prober.socket.readableEnded || prober.socket.destroyed).toBe(true), 15_000);
  await expectNoMark(server, client, stranger);
});

test('nor do a tunnel, a name server, a folder of files and the manager', async () => {
  const closed = await closedPort();
  const listen = '127.0.0.1:0';
  const inbounds = {
    tunnel: { type: 'tunnel', listen, target: `canary.test:${closed.port}` },
    dns: { type: 'dns', listen, servers: [`tcp://${authority(closed)}`] },
    files: { type: 'files', listen, root: tempFolder() },
  };
  const server = await start({ metrics: { listen: '127.0.0.1:0' }, manager: { listen }, inbounds }, { resolver });
  await tcpClient(server.address('tunnel')).then(
    (peer) => peer.write('canary'),
    () => {},
  );
  await counted(server, 'tcp.dialFailed', 1);

  const udp = await udpPeer();
  udp.send(
    Buffer.from('\0\x01\x01\0\0\x01\0\0\0\0\0\0\x06canary\x04test\0\0\x01\0\x01', 'latin1'),
    server.address('dns'),
  );
  await counted(server, 'dns.failed', 1);
  expect((await get(server.address('files'), '/canary')).status).toBe(404);

  const manager = await managerClient(server.address('(manager)'));
  const requests = [
    add(closed.port, SECRET, { method: SECRET }),
    add(closed.port, 'canary', { method: '2022-blake3-aes-256-gcm' }),
    add(closed.port, SECRET, { plugin: 'canary', plugin_opts: `key=${SECRET}` }),
    `add: {"server_port": ${closed.port}, "password": ${SECRET}}`,
    `add: {"${SECRET}": 1}`,
  ];
  for (const request of requests) expect(await manager.ask(request)).not.toMatch(MARK);
  await expectNoMark(server);
});

test.each([
  'outbounds: {a: "ss://aes-256-gcm:hunter2@host:99999"}\ndefault: a',
  'outbounds: {a: "socks5://ann:hunter2@bad host:1"}\ndefault: a',
  'outbounds: {a: "ssconf://[bad/hunter2"}\ndefault: a',
  'outbounds: {a: {type: http, server: "ann:hunter2@host:1"}}\ndefault: a',
  'outbounds: {a: {type: shadowsocks, server: "host:1", method: hunter2, password: aes-256-gcm}}\ndefault: a',
  'outbounds: {a: {type: shadowsocks, server: "host:1", method: 2022-blake3-aes-128-gcm, key: hunter2}}\ndefault: a',
  'default: ss://hunter2@host:1',
  'lists: {a: {url: "ftp://ann:hunter2@host/"}}',
  'dns: {servers: ["gopher://ann:hunter2@host/hunter2"]}',
  'inbounds: {a: {type: proxy, listen: ":1", users: [{name: ann, password: "hunter2}]}}',
  'inbounds: {a: {type: proxy, listen: ":1", users: [{name: ann, password: *hunter2}]}}',
  'inbounds: {a: {type: proxy, listen: ":1", users: [{name: ann, password: !hunter2 a}]}}',
  'inbounds: {a: {type: proxy, listen: ":1", users: [{name: ann, password:hunter2}]}}',
  '{"server": "host", "server_port": 1, "password": hunter2}}',
])('the refusal of %s holds no secret', async (text) => {
  expect(await refusalOf(text)).not.toContain('hunter2');
});

test("a plugin's output loses the secrets among its options and arguments", async () => {
  const [log, printed] = [memoryLog(), new PassThrough()];
  new Output({ options: 'tls;key=canary1', args: ['--password', 'canary2', '-token=canary3'] }, log).follow(printed);
  printed.end('started with canary1 canary2 canary3\n');
  await eventually(() => expect(log.lines.map(({ line }) => line)).toEqual(['started with ******* ******* *******']));
});

test('a crash is logged with its place, and without its words', () => {
  const log = memoryLog();
  logCrash(log, Object.assign(new TypeError(`no ${SECRET}\n    at canary.test`), { code: 'EBAD', address: HOST }));
  logCrash(log, SECRET);
  expect(log.lines[0]).toMatchObject({
    error: 'TypeError',
    code: 'EBAD',
    at: expect.stringContaining('canaries.test'),
  });
  expect(JSON.stringify(log.lines)).not.toMatch(/CanarySecret|canary\.test|127\.77/);
});
