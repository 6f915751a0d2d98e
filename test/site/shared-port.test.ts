import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';
import tls from 'node:tls';
import { describe, expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../src/net/address.ts';
import { start, startClient } from '../helpers/engine.ts';
import { closedPort, eventually, listening, seededBytes, tcpEcho, tcpServer, watch } from '../helpers/net.ts';
import { keyOf } from '../helpers/shadowsocks.ts';
import {
  echoThrough,
  HOME,
  KEY,
  LARGE,
  MISSING,
  shadowsocksAt,
  siteFolder,
  startDisguised,
  WAYS,
} from '../helpers/site.ts';
import { socks5Connect } from '../helpers/socks.ts';

const withoutDate = ({ date: _, ...headers }) => Object.fromEntries(Object.entries(headers));

async function overHttp1({ address, ca }, path, { method = 'GET', headers = {}, body } = {}) {
  const request = https.request({ ...address, ca, path, method, headers, agent: false }).end(body);
  const [response] = await once(request, 'response');
  return { status: response.statusCode, headers: withoutDate(response.headers), body: await buffer(response) };
}

function http2Session({ listen, ca }) {
  const session = http2.connect(`https://${listen}`, { ca }).on('error', () => {});
  onTestFinished(() => session.destroy());
  return session;
}

async function overHttp2(port, path, { method = 'GET', headers = {}, body } = {}) {
  const request = http2Session(port).request({ ':path': path, ':method': method, ...headers });
  if (!request.writableEnded) request.end(body);
  const [answer] = await once(request, 'response');
  return { status: answer[':status'], headers: withoutDate(answer), body: await buffer(request) };
}

function tlsClient({ address, ca }) {
  const socket = tls.connect({ ...address, ca, allowHalfOpen: true });
  onTestFinished(() => socket.destroy());
  return watch(socket);
}

test('five inbounds share a port, each with its own clients', async () => {
  const [port, echo] = [await startDisguised({ folder: siteFolder() }), await tcpEcho()];
  for (const name of Object.keys(WAYS)) {
    expect(port.server.address(name)).toEqual(port.address);
    await echoThrough(await port.clientOf(name), echo, `through ${name}`);
  }
});

describe.each([
  ['HTTP/1.1', overHttp1],
  ['HTTP/2', overHttp2],
])('a visitor with %s', (_, ask) => {
  test('sees the folder, where a secret path is like any missing one', async () => {
    const port = await startDisguised({ folder: siteFolder() });
    const home = await ask(port, '/?from=search');
    expect([home.status, String(home.body)]).toEqual([200, HOME]);
    expect((await ask(port, '/large.bin')).body.equals(LARGE)).toBe(true);
    expect(await ask(port, '/', { method: 'HEAD' })).toEqual({ ...home, body: Buffer.alloc(0) });
    expect((await ask(port, '/', { headers: { 'if-modified-since': home.headers['last-modified'] } })).status).toBe(
      304,
    );
    expect(await ask(port, '/rye')).toMatchObject({ status: 301, headers: { location: '/rye/' } });
    for (const how of [{}, { method: 'POST' }, { method: 'POST', body: seededBytes('junk', 300) }]) {
      const missing = await ask(port, '/nothing', how);
      expect([missing.status, String(missing.body)]).toEqual([404, MISSING]);
      for (const path of ['/feed', '/live', '/sync', '/.secret', '/rye/../../etc']) {
        expect(await ask(port, path, how)).toEqual(missing);
      }
    }
  });

  test('reaches a web server with the whole of a request, even one to a secret path', async () => {
    const site = http.createServer(async (request, response) => {
      response.setHeader('set-cookie', ['a=1', 'b=2']).setHeader('x-asked', `${request.headers.host}${request.url}`);
      response.end(await buffer(request));
    });
    const port = await startDisguised(formatAddress(await listening(site)));
    for (const path of ['/form?a=1', '/sync', '/feed']) {
      const answer = await ask(port, path, { method: 'POST', body: LARGE });
      expect(answer.headers).toMatchObject({ 'x-asked': port.listen + path, 'set-cookie': ['a=1', 'b=2'] });
      expect(answer.body.equals(LARGE)).toBe(true);
    }
  });

  test('gets a bare 404 where there is no site', async () => {
    const port = await startDisguised(undefined, { ws: WAYS.ws, h2: WAYS.h2 });
    expect(await ask(port, '/feed')).toMatchObject({ status: 404, body: Buffer.alloc(0) });
  });
});

test('inside TLS, what no inbound takes reaches the site byte for byte', async () => {
  const port = await startDisguised(formatAddress(await tcpEcho()));
  const upgrade = 'GET /other HTTP/1.1\r\nupgrade:  websocket\r\nConnection: Upgrade\r\n\r\nearly';
  const long = `GET /feed HTTP/1.1\r\nCookie: ${'x'.repeat(40_000)}\r\n\r\n`;
  const openings = [seededBytes('junk', 70_000), 'P', 'GET /feed HT', upgrade, long].map((bytes) => Buffer.from(bytes));
  const visit = async (bytes, ends) => {
    const visitor = tlsClient(port);
    visitor.socket[ends ? 'end' : 'write'](bytes);
    expect((await (ends ? visitor.rest() : visitor.read(bytes.length))).equals(bytes)).toBe(true);
  };
  await Promise.all(openings.flatMap((bytes) => [visit(bytes, true), visit(bytes, false)]));
});

test('the folder answers junk with 400, and several requests on one connection in order', async () => {
  const port = await startDisguised({ folder: siteFolder() });
  const [junk, browser] = [tlsClient(port), tlsClient(port)];
  junk.write(seededBytes('junk', 200));
  browser.write('GET /rye/ HTTP/1.1\r\nHost: a\r\n\r\nGET /a.css HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n');
  expect(String(await junk.rest())).toMatch(/^HTTP\/1.1 400 Bad Request/);
  expect(String(await browser.rest())).toMatch(/\r\n\r\nryeHTTP\/1.1 200 OK.*h1\{/s);
});

test('a reload adds and removes paths and changes the site, while connections go on', async () => {
  const [port, echo] = [await startDisguised({ folder: siteFolder() }, { ws: WAYS.ws, h2: WAYS.h2 }), await tcpEcho()];
  const [ws, h2] = [await port.clientOf('ws'), await port.clientOf('h2')];
  const open = [await echoThrough(ws, echo), await echoThrough(h2, echo)];
  const site = await listening(http.createServer((_, response) => response.end('new')));
  await port.server.reload(port.configOf({ h2b: WAYS.h2b, ws: WAYS.ws }, formatAddress(site)));

  expect(port.server.inbounds().sort()).toEqual(['h2b', 'ws']);
  for (const application of open) {
    application.write('still');
    expect(String(await application.read(5))).toBe('still');
  }
  await echoThrough(await port.clientOf('h2b', WAYS.h2b), echo);
  await expect(echoThrough(h2, echo)).rejects.toThrow();
  expect(String((await overHttp2(port, '/')).body)).toBe('new');

  await port.server.reload(port.configOf({ ws: WAYS.ws }, false));
  await echoThrough(ws, echo);
});

test('a clash is refused by name, without the path, and changes nothing', async () => {
  const port = await startDisguised({ folder: siteFolder() }, { ws: WAYS.ws, bare: [] });
  const { inbounds } = port.configOf({ ws: WAYS.ws, bare: [] });
  const other = (inner, more) => shadowsocksAt(port.listen, [port.tls, ...inner], more);
  for (const [added, message] of [
    [other(WAYS.ws), /^"ws" has this path on the same port already$/],
    [other([]), '"bare" listens there already'],
    [shadowsocksAt(port.listen, WAYS.raw), 'the same TLS'],
    [other(WAYS.raw, { socket: { fastOpen: true } }), 'the same "socket"'],
    [other(WAYS.raw, { fallback: { folder: siteFolder() } }), '"ws" has another fallback'],
  ]) {
    await expect(port.server.reload({ inbounds: { ...inbounds, added } })).rejects.toThrow(message);
  }
  expect((await overHttp1(port, '/')).status).toBe(200);
});

test('to a client that one inbound bans, its path is missing', async () => {
  const port = await startDisguised({ folder: siteFolder() });
  const { inbounds } = port.configOf(WAYS);
  for (const name of ['ws', 'h2']) inbounds[name].limits = { ban: ['127.0.0.1'] };
  await port.server.reload({ inbounds });
  const headers = { upgrade: 'websocket', connection: 'upgrade', 'sec-websocket-version': 13 };
  const key = { 'sec-websocket-key': Buffer.alloc(16).toString('base64') };
  expect((await overHttp1(port, '/feed', { headers: { ...headers, ...key } })).status).toBe(404);
  const echo = await tcpEcho();
  await expect(echoThrough(await port.clientOf('h2'), echo)).rejects.toThrow();
  await echoThrough(await port.clientOf('h2b'), echo);
});

describe('HTTP/2', () => {
  test('a site that is down is a 502', async () => {
    expect((await overHttp2(await startDisguised(formatAddress(await closedPort())), '/')).status).toBe(502);
  });

  test("what the site's Connection header names stays behind, and the length passes", async () => {
    const headers = { connection: 'x-inner', 'x-inner': 'secret', 'x-outer': 'shown', 'content-length': '2' };
    const site = http.createServer((_, response) => response.writeHead(200, headers).end('ok'));
    const answer = await overHttp2(await startDisguised(formatAddress(await listening(site))), '/');
    expect(answer.headers).toEqual({ ':status': 200, 'x-outer': 'shown', 'content-length': '2' });
  });

  test('a client with the wrong key is reset, and gets nothing of the site', async () => {
    const port = await startDisguised({ folder: siteFolder() });
    const client = await port.clientOf('h2', WAYS.h2, keyOf(KEY.method, 'wrong'));
    const application = await socks5Connect(client.address('proxy'), await tcpEcho());
    application.write('ping');
    expect([(await application.rest()).length, application.state]).toEqual([0, 'ECONNRESET']);
  });

  async function startCounted() {
    const server = await start({ inbounds: { ss: shadowsocksAt('127.0.0.1:0', WAYS.h2) } });
    const middle = await tcpServer((socket) => {
      socket.pipe(connect(server.address('ss')).on('error', () => socket.destroy())).pipe(socket);
    });
    return { server, middle, client: await startClient(middle, { ...KEY, carriers: WAYS.h2 }) };
  }

  test('a hundred streams share a connection, whose loss resets them, and the client connects again', async () => {
    const [{ middle, client }, echo] = [await startCounted(), await tcpEcho()];
    const applications = await Promise.all(Array.from({ length: 101 }, (_, n) => echoThrough(client, echo, `n${n}`)));
    expect(middle.connections).toHaveLength(2);
    for (const socket of middle.connections) socket.end();
    await eventually(() => expect([...new Set(applications.map(({ state }) => state))]).toEqual(['ECONNRESET']));
    await echoThrough(client, echo);
  });

  test('the client sends before any response has come', async () => {
    const received = [];
    const silent = http2.createServer().on('stream', (stream, headers) => {
      stream.on('error', () => {}).once('data', () => received.push({ ...headers }));
    });
    const carriers = [{ type: 'http2', host: 'front.test' }];
    const client = await startClient(await listening(silent), { ...KEY, carriers });
    (await socks5Connect(client.address('proxy'), await tcpEcho())).write('ping');
    await eventually(() =>
      expect(received).toMatchObject([{ ':method': 'POST', ':path': '/', ':authority': 'front.test' }]),
    );
  });

  test('streams, headers and resets are bounded', async () => {
    const port = await startDisguised(undefined, { h2: WAYS.h2 });
    const session = http2Session(port);
    const [settings] = await once(session, 'remoteSettings');
    expect(settings).toMatchObject({ maxConcurrentStreams: 100, maxHeaderListSize: 16_384 });
    const many = Object.fromEntries(Array.from({ length: 200 }, (_, n) => [`x-${n}`, 'v']));
    await expect(overHttp2(port, '/', { headers: many })).rejects.toThrow('ENHANCE_YOUR_CALM');

    for (let round = 0; round < 100 && !session.closed && !session.destroyed; round++) {
      const ask = () => session.request({ ':method': 'POST', ':path': '/sync' }).on('error', () => {});
      const requests = Array.from({ length: 50 }, ask);
      await new Promise((done) => session.ping(done));
      for (const request of requests) request.destroy(new Error('reset'));
    }
    await eventually(() => expect(session.closed || session.destroyed).toBe(true));
  });
});
