// Plain requests, with bare sockets at both ends so that every byte is the test's own.
import { describe, expect, test } from 'vitest';
import { start, startPair } from './helpers/engine.ts';
import { closedPort, eventually, seededBytes, sleep, tcpClient, tcpEcho, tcpServer, watch } from './helpers/net.ts';
import {
  authority,
  basicHeader,
  httpConnectRequest,
  httpHead,
  httpMessage,
  PROXY,
  recordingResolver,
  USER,
} from './helpers/socks.ts';

const ok = (body, headers = '') => `HTTP/1.1 200 OK\r\n${headers}Content-Length: ${body.length}\r\n\r\n${body}`;
const ask = (method, target, headers = '', path = '/') =>
  `${method} http://${authority(target)}${path} HTTP/1.1\r\nHost: ${authority(target)}\r\n${headers}\r\n`;
const latin1 = (text) => Buffer.from(text, 'latin1');

async function connectToProxy(options?, engineOptions?) {
  const engine = await start({ inbounds: { proxy: { ...PROXY, ...options } } }, engineOptions);
  return tcpClient(engine.address('proxy'));
}

const connectThroughTunnel = async () =>
  tcpClient((await startPair({ inbounds: { proxy: PROXY } })).client.address('proxy'));

/** A target whose `accept()` gives its next connection. */
async function startSite() {
  const waiting = [];
  const site = await tcpServer((socket) => waiting.push(watch(socket)));
  const accept = async () => {
    await eventually(() => expect(waiting).not.toHaveLength(0));
    return waiting.shift();
  };
  return { ...site, accept };
}

/** Sends `request`, and has the site answer with `response`. Returns the request as the site got it. */
async function serve(client, site, request, response) {
  client.write(latin1(request));
  const upstream = await site.accept();
  const seen = await httpMessage(upstream);
  upstream.socket.end(latin1(response));
  return seen;
}

describe('routing and headers', () => {
  test('each request on a socket is routed by itself, without hop-by-hop and proxy headers', async () => {
    const resolver = recordingResolver();
    const client = await connectToProxy({ users: [USER] }, { resolver });
    const hops = 'Connection: keep-alive, X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\n';
    for (const host of ['a.example.com', 'b.example.com']) {
      const site = await startSite();
      const target = { host, port: site.port };
      const headers = `${basicHeader(USER)}Proxy-Connection: keep-alive\r\nTE: trailers\r\n${hops}X-Kept: 1\r\n`;
      const response = ok(host, `${hops}Proxy-Authenticate: Basic\r\nX-Kept: 2\r\n`);
      const seen = await serve(client, site, ask('GET', target, headers), response);
      expect(seen.text).toBe(`GET / HTTP/1.1\r\nHost: ${authority(target)}\r\nX-Kept: 1\r\nConnection: close\r\n\r\n`);
      const answer = await httpMessage(client);
      expect(answer.headers).toEqual({ 'x-kept': '2', 'content-length': '13', connection: 'keep-alive' });
      expect(answer.body).toBe(host);
    }
    expect([...resolver.asked]).toEqual(['a.example.com', 'b.example.com']);
  });

  test('a name that only the server knows is reached', async () => {
    const { client: engine } = await startPair({ resolver: recordingResolver() });
    const [client, site] = [await tcpClient(engine.address('proxy')), await startSite()];
    await serve(client, site, ask('GET', { host: 'only-there.test', port: site.port }), ok('page'));
    expect((await httpMessage(client)).body).toBe('page');
  });

  test('the URL decides the Host header, and all else keeps its bytes and order', async () => {
    const [client, site] = [await connectToProxy(), await startSite()];
    const fields = 'x-b: 1\r\nX-A: caf\xe9\r\nx-b: 2\r\nContent-Disposition: attachment; filename="\xc3\xa9"\r\n';
    const path = '/a/../%2e//b?q={"x"}|';
    const request = `GET http://${authority(site)}${path} HTTP/1.1\r\nHost: other.test\r\n${fields}\r\n`;
    const seen = await serve(client, site, request, `HTTP/1.1 299 Fine\r\nContent-Length: 2\r\n${fields}\r\nhi`);
    expect(seen.text).toContain(`GET ${path} HTTP/1.1\r\nHost: ${authority(site)}\r\n${fields}`);
    expect((await httpMessage(client)).text).toContain(`HTTP/1.1 299 Fine\r\n${fields}`);
  });

  test('pipelined requests are answered in order, also after the client has ended', async () => {
    const [client, first, second] = [await connectToProxy(), await startSite(), await startSite()];
    client.socket.end(`${ask('POST', first, 'Content-Length: 3\r\n')}one${ask('GET', second)}`);
    for (const site of [first, second]) {
      const upstream = await site.accept();
      upstream.socket.end(ok(`got ${(await httpMessage(upstream)).body}`));
    }
    expect([(await httpMessage(client)).body, (await httpMessage(client)).body]).toEqual(['got one', 'got ']);
    expect(await client.rest()).toHaveLength(0);
    expect(client.state).toBe('end');
  });

  test('a request may arrive byte by byte', async () => {
    const [client, site] = [await connectToProxy(), await startSite()];
    await client.trickle(`${ask('COPY', site, 'Content-Length: 4\r\n')}body`);
    expect((await httpMessage(await site.accept())).body).toBe('body');
  });

  test('CONNECT may follow a plain request', async () => {
    const [client, site] = [await connectToProxy(), await startSite()];
    await serve(client, site, `${ask('GET', site)}${httpConnectRequest(await tcpEcho())}early`, ok('page'));
    expect((await httpMessage(client)).body).toBe('page');
    expect((await httpHead(client)).status).toBe(200);
    client.socket.end(', late');
    expect(String(await client.rest())).toBe('early, late');
  });

  test('an idle connection is closed at the deadline, and a slow response is not', async () => {
    const [client, site] = [await connectToProxy({ handshakeTimeout: '500ms' }), await startSite()];
    client.write(ask('GET', site));
    const upstream = await site.accept();
    await sleep(1500);
    upstream.write(ok('slow'));
    expect((await httpMessage(client)).body).toBe('slow');
    expect(await client.rest()).toHaveLength(0);
  });
});

describe.each([
  ['direct', () => connectToProxy()],
  ['through Shadowsocks', connectThroughTunnel],
])('bodies %s', (_, connect) => {
  const BODY = seededBytes('body', 1_000_000).toString('hex');
  const chunked = (body) => `${body.length.toString(16)}\r\n${body}\r\n0\r\nX-Sum: 7\r\n\r\n`;

  test('pass both ways with a length, in chunks, and up to a close, on one connection', async () => {
    const [client, site] = [await connect(), await startSite()];
    const withLength = ask('PUT', site, `Connection: Content-Length\r\nContent-Length: ${BODY.length}\r\n`) + BODY;
    expect((await serve(client, site, withLength, ok(BODY))).body === BODY).toBe(true);
    expect((await httpMessage(client)).body === BODY).toBe(true);

    const coding = 'Transfer-Encoding: chunked\r\n';
    const inChunks = `HTTP/1.1 200 OK\r\n${coding}\r\n${chunked(BODY)}`;
    const seen = await serve(client, site, ask('DELETE', site, coding) + chunked(BODY), inChunks);
    for (const { body, trailers } of [seen, await httpMessage(client)]) {
      expect([body === BODY, trailers]).toEqual([true, 'X-Sum: 7']);
    }

    const bodiless = await serve(client, site, ask('POST', site), `HTTP/1.0 200 OK\r\n\r\n${BODY}`);
    expect(bodiless.headers['content-length']).toBe('0');
    expect((await httpMessage(client)).body === BODY).toBe(true);
  });

  test('are not awaited after HEAD, 204 and 304', async () => {
    const [client, site] = [await connect(), await startSite()];
    for (const [method, status, headers] of [
      ['HEAD', 200, 'Content-Length: 9\r\n'],
      ['GET', 204, ''],
      ['GET', 304, 'Content-Length: 9\r\n'],
    ]) {
      client.write(ask(method, site));
      (await site.accept()).write(`HTTP/1.1 ${status} X\r\n${headers}\r\n`);
      expect((await httpHead(client)).text).toBe(`HTTP/1.1 ${status} X\r\n${headers}Connection: keep-alive\r\n\r\n`);
    }
  });

  test('reach an HTTP/1.0 client without chunks', async () => {
    const [client, site] = [await connect(), await startSite()];
    const response = `HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n${chunked('page')}`;
    await serve(client, site, `GET http://${authority(site)} HTTP/1.0\r\n\r\n`, response);
    expect(String(await client.rest())).toBe('HTTP/1.1 200 OK\r\nConnection: close\r\n\r\npage');
  });

  test("wait for the target's 100 Continue, which follows its other interim responses", async () => {
    const [client, site] = [await connect(), await startSite()];
    client.write(ask('PUT', site, 'Expect: 100-continue\r\nContent-Length: 4\r\n'));
    const upstream = await site.accept();
    expect((await httpHead(upstream)).headers.expect).toBe('100-continue');
    upstream.write('HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n');
    expect(await httpHead(client)).toMatchObject({ status: 103, headers: { link: '</a>' } });
    expect((await httpHead(client)).status).toBe(100);
    client.write('body');
    upstream.write(ok(String(await upstream.read(4))));
    expect((await httpMessage(client)).body).toBe('body');
  });

  test('may be answered before they are sent, and the next request still works', async () => {
    const [client, site] = [await connect(), await startSite()];
    client.write(ask('PUT', site, `Content-Length: ${BODY.length}\r\n`));
    (await site.accept()).write('HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n');
    expect((await httpMessage(client)).status).toBe(413);
    await serve(client, site, BODY + ask('GET', site), ok('next'));
    expect((await httpMessage(client)).body).toBe('next');
  });

  test('come back after the client has closed its half', async () => {
    const [client, site] = [await connect(), await startSite()];
    client.socket.end(ask('GET', site));
    const upstream = await site.accept();
    expect(String(await upstream.rest())).toMatch(/^GET \/ .*\r\n\r\n$/s);
    upstream.socket.end(ok('late'));
    expect((await httpMessage(client)).body).toBe('late');
    expect([(await client.rest()).length, client.state]).toEqual([0, 'end']);
  });

  test.each([
    ['a reset', '', 'resetAndDestroy'],
    ['an early end', 'Content-Length: 100\r\n', 'end'],
  ])('that the target cuts by %s end in a reset', async (_, headers, leave) => {
    const [client, site] = [await connect(), await startSite()];
    client.write(`GET http://${authority(site)}/ HTTP/1.0\r\n\r\n`);
    const upstream = await site.accept();
    upstream.write(`HTTP/1.1 200 OK\r\n${headers}\r\npart`);
    await httpHead(client);
    await client.read(4);
    upstream.socket[leave]();
    await client.rest();
    expect(client.state).toBe('ECONNRESET');
  });

  test.each(['end', 'resetAndDestroy'])('that the client cuts by %s reset the target', async (leave) => {
    const [client, site] = [await connect(), await startSite()];
    client.write(`${ask('PUT', site, 'Content-Length: 100\r\n')}part`);
    const upstream = await site.accept();
    await httpHead(upstream);
    await upstream.read(4);
    client.socket[leave]();
    await upstream.rest();
    expect(upstream.state).toBe('ECONNRESET');
  });

  test.each(['download', 'upload'])('hold back the sender of an unread %s', async (direction) => {
    const [client, site] = [await connect(), await startSite()];
    const [piece, total] = [Buffer.alloc(1 << 20), 1 << 28];
    client.write(direction === 'upload' ? ask('PUT', site, `Content-Length: ${total}\r\n`) : ask('GET', site));
    const upstream = await site.accept();
    if (direction === 'download') upstream.write(`HTTP/1.1 200 OK\r\nContent-Length: ${total}\r\n\r\n`);
    const [sender, reader] = direction === 'upload' ? [client, upstream] : [upstream, client];
    reader.socket.pause();
    let sent = 0;
    const leaves = () => new Promise((done) => sender.socket.write(piece, () => done(true)));
    while (sent < total && (await Promise.race([leaves(), sleep(300)]))) sent += piece.length;
    expect(sent).toBeLessThan(total / 2);
    reader.socket.resume();
    await eventually(() => expect(reader.unread).toBeGreaterThan(sent));
  });
});

describe('upgrades', () => {
  const OFFER = 'Connection: Upgrade\r\nUpgrade: websocket\r\n';

  test('one that is accepted becomes a relay', async () => {
    const [client, site] = [await connectThroughTunnel(), await startSite()];
    client.write(`${ask('GET', site, OFFER)}early`);
    const upstream = await site.accept();
    expect((await httpHead(upstream)).text).toContain(OFFER);
    upstream.write(`HTTP/1.1 101 Switching Protocols\r\n${OFFER}\r\nhello`);
    expect(await httpHead(client)).toMatchObject({ status: 101, headers: { upgrade: 'websocket' } });
    client.socket.end(', late');
    expect(String(await upstream.rest())).toBe('early, late');
    upstream.socket.end(', bye');
    expect(String(await client.rest())).toBe('hello, bye');
  });

  test('after one that is declined, nothing more reaches the target', async () => {
    const [client, site] = [await connectToProxy({ users: [USER] }), await startSite()];
    client.write(ask('GET', site, basicHeader(USER) + OFFER) + ask('GET', site, basicHeader(USER)));
    const upstream = await site.accept();
    expect((await httpHead(upstream)).headers).not.toHaveProperty('proxy-authorization');
    upstream.write(ok('no'));
    expect(await httpMessage(client)).toMatchObject({ body: 'no', headers: { connection: 'close' } });
    expect([(await upstream.rest()).length, (await client.rest()).length]).toEqual([0, 0]);
  });

  test('a request with a body goes on without its offer', async () => {
    const [client, site] = [await connectToProxy(), await startSite()];
    const seen = await serve(client, site, `${ask('POST', site, `${OFFER}Content-Length: 4\r\n`)}body`, ok(''));
    expect([seen.body, seen.headers.upgrade]).toEqual(['body', undefined]);
  });
});

describe.each([
  ['a plain request', (target, headers?) => ask('GET', target, headers)],
  ['an upgrade', (target, headers = '') => ask('GET', target, `${headers}Connection: Upgrade\r\nUpgrade: x\r\n`)],
  ['CONNECT', (target, headers = '') => `CONNECT ${authority(target)} HTTP/1.1\r\n${headers}\r\n`],
])('refusing %s', (_, request) => {
  test.each([
    ['no credentials', 407, { users: [USER] }, ''],
    ['a wrong password', 407, { users: [USER] }, basicHeader({ ...USER, password: 'wrong' })],
    ['another scheme', 407, { users: [USER] }, basicHeader(USER).replace('Basic', 'Bearer')],
    ['a target that the policy refuses', 403, { allowPrivate: false }, ''],
    ['a malformed header', 400, {}, 'no colon\r\n'],
    ['a head over 64 KiB', 431, {}, `X-Long: ${'x'.repeat(70_000)}\r\n`],
  ])('for %s gives %i', async (_, status, options, headers) => {
    const [client, site] = [await connectToProxy(options), await startSite()];
    client.write(request(site, headers));
    const response = await httpMessage(client);
    expect(response.status).toBe(status);
    if (status === 407) expect(response.headers['proxy-authenticate']).toMatch(/^Basic realm=/);
    expect(site.connections).toEqual([]);
  });

  test.each([
    ['a closed port', closedPort, 502, 'ECONNREFUSED'],
    ['an unknown name', () => ({ host: 'unknown.test', port: 80 }), 502, 'ENOTFOUND'],
    ['port 65536', () => ({ host: 'target.test', port: 65_536 }), 400, 'CONNECT'],
  ])('for %s names the cause', async (_, target, status, cause) => {
    const client = await connectToProxy();
    client.write(request(await target()));
    expect(await httpMessage(client)).toMatchObject({ status, body: expect.stringContaining(cause) });
  });
});

describe('other refusals', () => {
  test('credentials are needed for each request, and a refusal leaves the connection usable', async () => {
    const [client, site] = [await connectToProxy({ users: [USER] }), await startSite()];
    for (let round = 0; round < 2; round++) {
      client.write(`${ask('POST', site, 'Content-Length: 4\r\n')}body`);
      expect((await httpMessage(client)).status).toBe(407);
      client.write(ask('GET', { host: site.host, port: 0 }, basicHeader(USER)));
      expect((await httpMessage(client)).status).toBeOneOf([403, 502]);
      await serve(client, site, ask('GET', site, basicHeader(USER)), ok('page'));
      expect((await httpMessage(client)).body).toBe('page');
    }
    client.write(httpConnectRequest(site));
    expect((await httpMessage(client)).status).toBe(407);
    expect(site.connections).toHaveLength(2);
  });

  test.each([
    ['a path without a host', (site) => `GET / HTTP/1.1\r\nHost: ${authority(site)}\r\n\r\n`],
    ['an https URL', (site) => `GET https://${authority(site)}/ HTTP/1.1\r\n\r\n`],
    ['a user in the URL', (site) => `GET http://ann@${authority(site)}/ HTTP/1.1\r\n\r\n`],
    ['two lengths', (site) => ask('POST', site, 'Content-Length: 1\r\nContent-Length: 2\r\n')],
    ['a length and chunks', (site) => ask('POST', site, 'Content-Length: 1\r\nTransfer-Encoding: chunked\r\n')],
    ['CONNECT without a port', () => 'CONNECT target.test HTTP/1.1\r\n\r\n'],
    ['the start of TLS', () => '\x16\x03\x01\x02\x00\x01'],
  ])('%s gives 400', async (_, request) => {
    const [client, site] = [await connectToProxy(), await startSite()];
    client.write(request(site));
    expect((await httpMessage(client)).status).toBe(400);
    expect(site.connections).toEqual([]);
  });

  test.each([
    ['nothing', ''],
    ['another protocol', 'SSH-2.0-x\r\n'],
    ['an upgrade that nobody offered', 'HTTP/1.1 101 X\r\nConnection: Upgrade\r\nUpgrade: x\r\n\r\n'],
    ['an unknown transfer coding', 'HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\nxx'],
    ['status 0', 'HTTP/1.1 000 X\r\nContent-Length: 0\r\n\r\n'],
    ['a control character in its reason', 'HTTP/1.1 200 O\x01K\r\nContent-Length: 0\r\n\r\n'],
  ])('a target that answers with %s gives 502', async (_, response) => {
    const [client, site] = [await connectToProxy(), await startSite()];
    await serve(client, site, ask('GET', site), response);
    expect((await httpMessage(client)).status).toBe(502);
  });

  test('a target that the server cannot reach gives 502', async () => {
    const client = await connectThroughTunnel();
    client.write(ask('GET', await closedPort()));
    expect((await httpMessage(client)).status).toBe(502);
  });

  test('more than 64 pipelined requests end the connection', async () => {
    const [client, site] = [await connectToProxy(), await startSite()];
    client.write(ask('GET', site).repeat(65));
    expect([(await client.rest()).length, client.state]).toEqual([0, 'ECONNRESET']);
  });
});
