import { expect, test } from 'vitest';
import { fromGoDuration } from '../src/config/dialects/go.ts';
import { formatConfig } from '../src/config/variables.ts';
import { formatAddress } from '../src/net/address.ts';
import { folderWith } from './helpers/config.ts';
import { refusalOf, translated } from './helpers/dialects.ts';
import { nameServer, zone } from './helpers/dns.ts';
import { start, startClient } from './helpers/engine.ts';
import { seededBytes, tcpClient, tcpServer } from './helpers/net.ts';
import { KEY, numberedServer, serversUsed, witness } from './helpers/outbounds.ts';
import { httpConnectRequest, httpHead, socks5Connect } from './helpers/socks.ts';

const ON = 'on: "127.0.0.1:0"';
const linkTo = (address) => `"ss://${KEY.method}:${KEY.password}@${formatAddress(address)}"`;
const run = async (text, options?) => start((await translated(text, options)).config);
const outboundsOf = async (over) => (await translated(`socks: {${ON}, over: ${over}}`)).config.outbounds;

test('each job takes its own way, and the first hop of a chain is the exit', async () => {
  const [a, b, target] = [await numberedServer(2), await numberedServer(3), await witness()];
  const text = `
alias#1: [&A ${linkTo(a)}, &B ${linkTo(b)}]
conn: {maxattempts: 1}
socks#1: {${ON}, over: [*A, Direct, *B]}
socks#2: {${ON}}
socks#3: {${ON}, over: [*A, reset]}
roundrobin: {${ON}, candidates: [*A, [*B, *A]]}
socks-old: &ignored {}
socks old: {${ON}, over: {strategy: roundrobin, proxies: [{strategy: failover, proxies: [*B, *A]}, Direct]}}
http: {${ON}, over: *B}
tcptun: {${ON}, for: "${formatAddress(target)}", over: *A}
shadowsocks: {${ON}, method: AES-256-GCM, password: !!binary MDEyMw==, over: *B}
`;
  const engine = await run(text);
  const used = (job, count?) => serversUsed({ proxy: engine.address(job) }, target, count);
  expect(await used('socks#1')).toEqual([2]);
  expect(await used('socks#2')).toEqual([1]);
  await expect(used('socks#3')).rejects.toThrow();
  expect(await used('roundrobin', 3)).toEqual([2, 3, 2]);
  expect(await used('socks old', 3)).toEqual([3, 1, 3]);

  const [browser, tunnel] = [await tcpClient(engine.address('http')), await tcpClient(engine.address('tcptun'))];
  browser.write(httpConnectRequest(target));
  await httpHead(browser);
  for (const app of [browser, tunnel]) app.write('who?');
  expect([String(await browser.rest()), String(await tunnel.rest())]).toEqual(['3', '2']);
  const client = await startClient(engine.address('shadowsocks'), { method: KEY.method, password: '0123' });
  expect(await serversUsed({ proxy: client.address('proxy') }, target)).toEqual([3]);

  await b.stop();
  await expect(used('socks#1')).rejects.toThrow();
  const { config } = await translated(text);
  expect((await translated(formatConfig(config))).config).toEqual(config);
});

test('a tcptun hop replaces the address that the hop above it dials', async () => {
  const [server, target] = [await numberedServer(2), await witness()];
  const link = linkTo({ host: 'unknown.test', port: server.port });
  const engine = await run(`
socks#1: {${ON}, over: [${link}, "tcptun://127.0.0.1"]}
socks#2: {${ON}, over: ["tcptun://${formatAddress(target)}", ${linkTo(server)}]}`);
  expect(await serversUsed({ proxy: engine.address('socks#1') }, target)).toEqual([2]);
  expect(await serversUsed({ proxy: engine.address('socks#2') }, { host: 'unknown.test', port: 1 })).toEqual([2]);
});

test('a ratelimit hop slows its direction, and loses nothing', async () => {
  const bytes = seededBytes('slow', 100 * 1024);
  const source = await tcpServer((socket) => socket.end(bytes));
  const engine = await run(`socks: {${ON}, over: "ratelimit://?r=200K"}`);
  const began = performance.now();
  expect((await (await socks5Connect(engine.address('socks'), source)).rest()).equals(bytes)).toBe(true);
  expect(performance.now() - began).toBeGreaterThan(350);
});

test('hops that only alter another are folded into it', async () => {
  const over =
    '["tcptun://a.test:1", "ratelimit://?rw=1m&w=2k", "tcptun://[::1]", "ratelimit://?r=500", "socks://b.test"]';
  expect((await outboundsOf(over)).socks).toMatchObject({
    type: 'socks5',
    rewrite: '[::1]:1',
    speed: { up: '2KiB/s', down: '500B/s' },
  });
});

test('dnstun asks over TCP, and httpfs serves a folder named with a variable', async () => {
  const server = await nameServer(zone({ 'a.test': ['192.0.2.7'] }), 'tcp');
  const environment = { SITE: folderWith({ 'a.txt': 'hello' }) };
  const text = `dnstun: {${ON}, server: {ip: 127.0.0.1, port: ${server.port}}}\nhttpfs: {${ON}, dir: $SITE}`;
  const engine = await run(text, { environment });
  expect(await (await fetch(`http://${formatAddress(engine.address('httpfs'))}/a.txt`)).text()).toBe('hello');
  const app = await tcpClient(engine.address('dnstun'));
  app.write(Buffer.from('0018' + '000101000001000000000000' + '0161047465737400' + '00010001', 'hex'));
  const reply = await app.read((await app.read(2)).readUInt16BE());
  expect(reply.includes(Buffer.of(192, 0, 2, 7))).toBe(true);
  expect(server.queries.map(({ tcp }) => tcp)).toEqual([true]);
});

test('a name server with a name and addresses is verified by the one and dialled at the others', async () => {
  const server = '{name: dns.test, ip: [192.0.2.1, "2001:db8::1"], over: TLS}';
  const text = `dnstun: {${ON}, over: "socks5://a.test", servers: [${server}], ipv4: {only: true}}`;
  const { inbounds, outbounds } = (await translated(text)).config;
  expect(inbounds.dnstun.drop).toEqual(['AAAA']);
  expect(inbounds.dnstun.servers.map(({ url, via }) => [url, outbounds[via].server, outbounds[via].rewrite])).toEqual([
    ['tls://dns.test:853', 'a.test:1080', '192.0.2.1'],
    ['tls://dns.test:853', 'a.test:1080', '2001:db8::1'],
  ]);
});

test.each(['dial', 'conn'])("a job's %s and relay override those at the top", async (section) => {
  const { config, warnings } = await translated(`
log: {level: WARN}
${section}: {timeout: 1m30s, interval: 2.5s}
relay: {timeout: 3s, uplinkidle: 2s}
socks: {on: ":1080", ${section}: {timeout: 0, maxattempts: 3}, relay: {connidle: 1h}}`);
  expect(config.outbounds.socks).toEqual({
    type: 'direct',
    dial: { timeout: '90s', interval: '2500ms', attempts: 3, resend: '3s' },
    idle: { both: '3600s', uplink: '2s' },
  });
  expect([config.log, warnings]).toEqual([{ level: 'warn' }, []]);
});

test.each(['', '10', '1d', '-1s', 's', '1s 2s'])('%j is no time in Go', (text) => {
  expect(() => fromGoDuration(text)).toThrow('is not a time');
});

test('what differs is warned of, and a password keeps its digits', async () => {
  const { config, warnings } = await translated(`
shadowsocks#1: {on: ":1", method: aes-256-gcm, password: 012345, over: , conn: {parallel: 2}}
pprof: {on: ":2"}`);
  expect(config.inbounds['shadowsocks#1'].keys[0].password).toBe('012345');
  expect(warnings.join('\n')).toMatch(
    /#1.over: .*direct\n.*one at a time\n.*as typed.*\n.*private networks\n.*profiler/,
  );
});

test.each([
  [`socks: {${ON}, ovr: "socks5://a.test"}`, /socks: unknown key "ovr": did you mean "over"/],
  [`socks: {${ON}, over: [Direct, "ws://a.test/hunter2"]}`, /over\[1\]: WebSocket hops are not supported/],
  [`socks: {${ON}, over: "https://a.test/hunter2"}`, /a hop is Direct/],
  [`socks: {${ON}, over: "ss://rc4-md5:hunter2@a.test:1"}`, /stream cipher/],
  [`socks: {${ON}, over: "ratelimit://?r=1.5M"}`, /whole numbers/],
  [`socks: {${ON}, over: {strategy: best, proxies: [Direct]}}`, /failover, random or roundrobin/],
  [`socks: {${ON}, dns: {server: {ip: 192.0.2.1}}}`, /socks.dns: dns is not supported/],
  [`http: {${ON}, routes: [{what: a.txt, over: Block}]}`, /routes is not supported/],
  [`socks: {${ON}}\nsocks5: {${ON}}`, /^file:2:1: socks5: this names no service/],
  [`v2socks: {${ON}}`, /v2socks is not supported/],
  [`failover: {${ON}, candidates: []}`, /cannot be empty/],
  [`httpfs: {${ON}, dir: $NOWHERE/a}`, /NOWHERE is not set/],
  [`tcptun: {${ON}, for: nowhere}`, /^file:1:\d+: tcptun.for: /],
  [`dnstun: {${ON}, server: {name: a.test, over: HTTP}}`, /only TCP, TLS and HTTPS/],
  [`shadowsocks: {${ON}, method: aes-256-gcm, password: !!binary /w==}`, /UTF-8/],
])('%s is refused', async (text, message) => expect(await refusalOf(text)).toMatch(message));
