import http from 'node:http';
import https from 'node:https';
import { expect, test } from 'vitest';
import { SILENT } from '../../src/base/log.ts';
import { certSha256 } from '../../src/carriers/tls/live-certificate.ts';
import { askServerClock } from '../../src/doctor/clock.ts';
import { diagnose } from '../../src/doctor/diagnose.ts';
import { checkUdp } from '../../src/doctor/measure.ts';
import { createDirect } from '../../src/net/direct.ts';
import { NO_NAMES } from '../../src/net/resolver.ts';
import { formatLink } from '../../src/protocols/shadowsocks/link.ts';
import { winnow } from '../helpers/cli.ts';
import { passwordFor, start, startServer } from '../helpers/engine.ts';
import { fakeResolver } from '../helpers/fake-sockets.ts';
import { closedPort, listening, tcpServer, udpEcho, udpPeer } from '../helpers/net.ts';
import { certificate } from '../helpers/tls.ts';

const keyOf = (method, seed = method) => ({ method, password: passwordFor(method, seed) });
const OLD = keyOf('chacha20-ietf-poly1305');
const TIMED = keyOf('2022-blake3-aes-256-gcm');

const answer =
  (bytes, lateMs = 0) =>
  (_, response) =>
    response.writeHead(200, { date: new Date(Date.now() - lateMs).toUTCString() }).end(Buffer.alloc(bytes));
const urlOf = ({ port }) => new URL(`http://127.0.0.1:${port}/`);
const site = async (bytes = 0, lateMs = 0) => urlOf(await listening(http.createServer(answer(bytes, lateMs))));
const linkTo = async (key, inbound = {}, parts = {}) =>
  formatLink({ ...(await startServer([key], inbound)).address('ss'), ...key, ...parts });

/** The findings about the last subject, by check, and `works`. */
async function examine(link, options = {}) {
  const { works, subjects } = await diagnose(link, {
    resolver: fakeResolver({ 'both.test': { 4: ['127.0.0.1'], 6: ['::1'] } }),
    allows: { streamCiphers: false, plugins: [] },
    timeoutMs: 15_000,
    target: await site(),
    ...options,
  });
  return { works, ...Object.fromEntries(subjects.at(-1).findings.map((finding) => [finding.check, finding])) };
}

const saying = (status, words) => ({ status, detail: expect.stringMatching(words), advice: expect.any(String) });
const OK = { status: 'ok' };

test('a good link passes every check, and IPv6 is told apart', async () => {
  const link = await linkTo(TIMED, {}, { host: 'both.test' });
  const found = await examine(link, { target: await site(1 << 20), udpTarget: await udpEcho() });
  expect(found).toMatchObject({ works: true, name: OK, tcp: OK, key: OK, clock: OK, shaping: OK, udp: OK, delay: OK });
  expect(found.speed.bitsPerSecond).toBeGreaterThan(0);
  expect(found.ipv6).toMatchObject(saying('warning', /IPv6/));
});

test('a name without an address, and a closed port', async () => {
  const unnamed = await examine(formatLink({ host: 'gone.test', port: 1, ...OLD }));
  expect(unnamed).toEqual({ works: false, name: { check: 'name', ...saying('failed', /gone\.test/) } });
  const closed = await examine(formatLink({ ...(await closedPort()), ...OLD }));
  expect(closed).toMatchObject({ works: false, tcp: saying('failed', /refuses/) });
  expect(closed.key).toBeUndefined();
});

test('TLS that is cut off, not trusted, or not the pinned one', async () => {
  const cutter = await tcpServer((socket) => socket.once('data', () => socket.resetAndDestroy()));
  expect((await examine(`https://u:p@127.0.0.1:${cutter.port}`)).tls.advice).toMatch(/filter/);
  const { port } = await listening(https.createServer(certificate().pems));
  const untrusted = await examine(`ssconf://127.0.0.1:${port}/key/secret`);
  expect(untrusted).toMatchObject({ works: false, tcp: OK, tls: saying('failed', /self.signed/) });
  const pinned = formatLink({ host: '127.0.0.1', port, ...OLD, carrier: 'tls', pin: 'a'.repeat(64) });
  expect((await examine(pinned)).tls).toMatchObject(saying('failed', /pin/));
});

test('a wrong key is confused with a wrong clock only where the protocol has one', async () => {
  const [old, timed] = await Promise.all(
    [OLD, TIMED].map(async (key) => examine(await linkTo(key, { handshakeTimeout: '1s' }, keyOf(key.method, 'other')))),
  );
  expect(old).toMatchObject({ works: false, key: saying('failed', /key that is wrong/) });
  expect(old.key.detail).not.toMatch(/clock/);
  expect(timed).toMatchObject({ key: saying('failed', /a wrong clock/), clock: { status: 'unknown' } });
});

test("a wrong clock is read from the server's site, or from one that the user names", async () => {
  const { pems } = certificate();
  const front = await listening(https.createServer(pems, answer(0, 3_600_000)));
  const link = formatLink({ ...front, ...TIMED, carrier: 'tls', pin: certSha256(String(pems.cert)) });
  expect(await examine(link)).toMatchObject({
    clock: saying('failed', /3\d{3} s ahead of that of the server/),
    key: { status: 'unknown' },
  });
  const closer = await tcpServer((socket) => socket.once('data', () => socket.end()));
  const found = await examine(formatLink({ ...closer, ...TIMED }), { clockFrom: await site(0, -600_000) });
  expect(found.clock).toMatchObject(saying('failed', /behind that of --clock-from/));
});

test("the server's clock is not asked with a whole ClientHello where the link splits it", async () => {
  let head = Buffer.alloc(0);
  const server = await tcpServer((socket) =>
    socket.on('data', (bytes) => {
      head = Buffer.concat([head, bytes]);
      if (head.length >= 5) socket.destroy();
    }),
  );
  const carriers = [
    { type: 'split', by: 'record', size: [7, 7], delay: [0, 0] },
    { type: 'tls', serverName: 'hidden.test' },
  ];
  await askServerClock(server, carriers, { direct: createDirect(NO_NAMES), log: SILENT, timeoutMs: 15_000 });
  expect(head.readUInt16BE(3)).toBe(7);
});

test('a login that a proxy refuses', async () => {
  const users = [{ name: 'u', password: 'right' }];
  const { port } = (await start({ inbounds: { p: { type: 'proxy', listen: '127.0.0.1:0', users } } })).address('p');
  expect((await examine(`socks5://u:wrong@127.0.0.1:${port}`)).key).toMatchObject(saying('failed', /password/));
});

test('a target that the server refuses is not blamed on the key', async () => {
  const link = await linkTo(OLD, { allowPrivate: false });
  const found = await examine(link);
  expect(found).toMatchObject({ works: false, key: OK, target: saying('failed', /target/) });
});

test('silent UDP, and a link that carries none', async () => {
  const [direct, silent] = [createDirect(NO_NAMES), await udpPeer()];
  expect(await checkUdp(direct, silent, 200)).toMatchObject(saying('warning', /no datagram/));
  expect(await checkUdp({ connect: direct.connect }, silent, 200)).toMatchObject(saying('warning', /carries no UDP/));
});

test('a server without shaping fails only a link that asks for it, and nothing leaves unshaped', async () => {
  const plain = await examine(await linkTo(OLD, { sessions: false }));
  expect(plain).toMatchObject({ works: true, shaping: { status: 'warning' }, speed: { status: 'unknown' } });
  const target = await tcpServer(() => {});
  const shaped = await examine(await linkTo(OLD, { sessions: false }, { shape: 'pad' }), { target: urlOf(target) });
  expect(shaped).toMatchObject({ works: false, shaping: { status: 'failed' } });
  expect(target.connections).toEqual([]);
});

test('the command follows a dynamic key, prints no secret, and tells the result by its status', {
  timeout: 120_000,
}, async () => {
  const [link, { cert, pems }, target] = [await linkTo(OLD), certificate(), await site()];
  const { port } = await listening(https.createServer(pems, (_, response) => response.end(link)));
  const run = (...words) =>
    winnow(['doctor', ...words, '--target', target.href], { env: { NODE_EXTRA_CA_CERTS: cert } });
  const [good, bad] = await Promise.all([
    run(`ssconf://127.0.0.1:${port}/key/token`, '--json'),
    run(formatLink({ ...(await closedPort()), ...OLD })),
  ]);
  expect(JSON.parse(good.stdout)).toMatchObject({ works: true, subjects: [{ kind: 'dynamic key' }, {}] });
  expect(good.stdout).not.toMatch(/token|ss:\/\//);
  expect(bad.stdout).toMatch(/failed +tcp +the port refuses connections\n +Check that/);
  expect([good.status, bad.status]).toEqual([0, 1]);
});
