import http from 'node:http';
import https from 'node:https';
import { getRequestListener } from '@hono/node-server';
import { expect, test, vi } from 'vitest';
import { jsonResponder, plainResponder } from '../../src/library/chaff.ts';
import { createChaff, headerDetector } from '../../src/shaping/http-chaff/middleware.ts';
import { Tracker } from '../../src/shaping/http-chaff/tracker.ts';
import { listening, sleep, tcpClient } from '../helpers/net.ts';
import { certificate } from '../helpers/tls.ts';

const DECOY = 'X-Chaff: 1\r\n';

/** Answers /STATUS/BYTES/MS. */
async function app(request, response) {
  const [status, bytes, ms] = request.url.split('/').slice(1).map(Number);
  if (ms) await sleep(ms);
  response.writeHead(status, { 'Content-Type': 'text/plain', ...(status > 400 && { 'Set-Cookie': ['a=1', 'b=2'] }) });
  response.write('x'.repeat(bytes >> 1));
  response.end(Buffer.alloc(bytes - (bytes >> 1), 'x'));
}

/** `ask` gives the reply as it was on the wire. `reached` are the paths that the application saw. */
async function site(options = {}, inner = app) {
  const [reached, exposed] = [[], []];
  const chaff = createChaff({ minDelayMs: 0, maxDelayMs: 0, onExposed: (by) => exposed.push(by), ...options });
  const server = http.createServer((request, response) => {
    if (request.url === '/decoy') return chaff.handler(request, response);
    chaff.middleware(request, response, () => reached.push(request.url) && inner(request, response));
  });
  const address = await listening(server);
  async function ask(path, headers = '', method = 'POST') {
    const peer = await tcpClient(address);
    const start = performance.now();
    peer.write(`${method} ${path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: 2\r\n${headers}\r\n{}`);
    const first = await peer.read(1);
    const firstByteMs = performance.now() - start;
    const wire = `${first}${await peer.rest()}`;
    const end = wire.indexOf('\r\n\r\n');
    const status = Number(wire.slice(9, 12));
    return { size: wire.length, status, head: wire.slice(0, end), body: wire.slice(end + 4), firstByteMs };
  }
  return { ask, reached, exposed };
}

test('success, failure and chaff are the same size on the wire, and chaff reaches no handler', async () => {
  const { ask, reached } = await site();
  const first = await ask('/200/1', DECOY);
  const paths = ['/200/3000', '/400/17', '/429/0', '/204/0', '/500/999'];
  const replies = [];
  for (const path of paths) replies.push(await ask(path), await ask(path, DECOY), await ask('/decoy'));
  replies.push(await ask('/200/5', '', 'HEAD'));
  expect(new Set(replies.map(({ size }) => size))).toEqual(new Set([first.size]));
  expect(first.size).toBeGreaterThanOrEqual(4096);
  expect(replies[0]).toMatchObject({ status: 200, body: 'x'.repeat(3000) });
  expect(replies[6].head).toMatch(/^HTTP\/1.1 429 .*Set-Cookie: a=1\r\nSet-Cookie: b=2/s);
  expect(reached).toEqual([...paths, '/200/5']);
});

test('under TLS each takes the same bytes, on a connection that is kept', async () => {
  const [{ pems }, chaff] = [certificate(), createChaff({ maxDelayMs: 0 })];
  const server = https.createServer(pems, (request, response) =>
    chaff.middleware(request, response, () => app(request, response)),
  );
  const sockets = [];
  server.on('connection', (socket) => sockets.push(socket));
  const address = await listening(server);
  const agent = new https.Agent({ keepAlive: true, maxSockets: 1, ca: pems.cert });
  const totals = [];
  for (const [path, headers] of [['/200/1'], ['/200/900'], ['/400/20'], ['/', { 'x-chaff': '1' }]]) {
    await new Promise((done) => https.get({ ...address, path, headers, agent }, (got) => got.resume().on('end', done)));
    totals.push(sockets[0].bytesWritten);
  }
  agent.destroy();
  const [success, ...others] = totals.slice(1).map((total, at) => total - totals[at]);
  expect(success).toBeGreaterThan(4096);
  expect(others).toEqual([success, success]);
});

test('the size grows to cover a large reply while that is remembered, and one too large to hide arrives whole', async () => {
  const { ask, exposed } = await site({ history: 2 });
  const [small, large] = [await ask('/200/1'), await ask('/200/9000')];
  expect([(await ask('/decoy')).size, (await ask('/400/1')).size]).toEqual([large.size, large.size]);
  await ask('/200/1');
  expect((await ask('/decoy')).size).toBe(small.size);
  expect((await ask('/200/100000')).body.replace(/[^x]/g, '')).toHaveLength(100_000);
  expect((await ask('/200/20000')).body).toHaveLength(20_000);
  expect((await ask('/decoy')).size).toBe(small.size);
  expect(exposed.filter((by) => by === 'size')).toHaveLength(3);
});

test('chaff is never recorded, and sends its headers and a JSON body as long as a real one', async () => {
  const { ask } = await site({ history: 1, responder: jsonResponder((padding) => ({ é: 1, padding })) });
  await ask('/200/777');
  for (let round = 0; round < 3; round++) {
    const { head, body } = await ask('/decoy');
    expect(head).toMatch(/content-type: application\/json\r\n.*x-padding: \S{2000}/s);
    expect([Buffer.byteLength(body), JSON.parse(body).é]).toEqual([777, 1]);
  }
});

test('chaff takes the status and length of one real reply, not a mean', async () => {
  const { ask } = await site({ responder: plainResponder });
  for (const path of ['/200/1000', '/400/10']) await ask(path);
  const seen = new Set();
  for (let round = 0; round < 500 && (round < 10 || seen.size < 2); round++) {
    const { status, body } = await ask('/decoy');
    seen.add(`${status} ${body.length}`);
  }
  expect(seen).toEqual(new Set(['200 1000', '400 10']));
});

test('a detector and a fixed status can be plugged in', async () => {
  const { ask, reached } = await site({ detector: headerDetector('X-Decoy'), status: 200 });
  expect((await ask('/400/1', `${DECOY}X-Decoy:\r\n`)).status).toBe(400);
  expect((await ask('/404/1', 'X-Decoy: yes\r\n')).status).toBe(200);
  expect(reached).toEqual(['/400/1']);
});

test('not a byte of a failure or of chaff leaves before a slow success would have, even without history', async () => {
  const { ask } = await site({ minDelayMs: 40, maxDelayMs: 5000 });
  expect((await ask('/decoy')).firstByteMs).toBeGreaterThan(30);
  await ask('/200/1/200');
  const replies = await Promise.all([ask('/400/1'), ask('/200/1', DECOY), ask('/decoy')]);
  for (const { firstByteMs } of replies) expect(firstByteMs).toBeGreaterThan(150);
});

test('no reply is held for longer than the cap', async () => {
  const { ask, exposed } = await site({ maxDelayMs: 23 });
  await ask('/200/1/80');
  expect(exposed).toEqual(['delay']);
  const timers = vi.spyOn(globalThis, 'setTimeout');
  await Promise.all([ask('/400/1'), ask('/decoy')]);
  const delays = timers.mock.calls.map(([, ms]) => ms);
  timers.mockRestore();
  expect(delays.filter((ms) => ms === 23)).toHaveLength(2);
});

test("Hono's replies, whole or streamed, are disguised too", async () => {
  const { ask } = await site(
    {},
    getRequestListener(
      ({ url }) =>
        url.endsWith('/whole') ? Response.json({ a: 1 }, { status: 400 }) : new Response(new Blob(['a', 'b']).stream()),
      { overrideGlobalObjects: false },
    ),
  );
  const [whole, streamed, decoy] = [await ask('/whole'), await ask('/streamed'), await ask('/decoy')];
  expect([whole.body, streamed.body, whole.size, streamed.size]).toEqual(['{"a":1}', 'ab', decoy.size, decoy.size]);
});

test('the tracker drops nothing but its oldest sample', () => {
  const tracker = new Tracker(1000);
  for (let ms = 1001; ms > 0; ms--) tracker.record({ status: 200, ms, headBytes: 1, bodyBytes: ms });
  expect([tracker.slowestMs, tracker.largestBytes]).toEqual([1000, 1001]);
});

test('options out of range are refused', () => {
  expect(() => createChaff({ history: 0 })).toThrow(/history must be/);
  expect(() => createChaff({ minDelayMs: 2000 })).toThrow(/minDelayMs must be a whole number from 0 to 1000/);
});
