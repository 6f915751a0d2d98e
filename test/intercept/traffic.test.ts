import { once } from 'node:events';
import http from 'node:http';
import { buffer, text } from 'node:stream/consumers';
import zlib from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { MAX_BODY_BYTES } from '../../src/routing/scripts/hooks.ts';
import { ROOT } from '../helpers/cli.ts';
import { passwordFor, startServer } from '../helpers/engine.ts';
import { intercepting, scriptFile } from '../helpers/intercept.ts';
import { seededBytes, sleep, tcpServer, udpEcho, watch } from '../helpers/net.ts';
import { readUntil, socks5Associate } from '../helpers/socks.ts';
import { client, secure, tunnel } from './clients.ts';

const WAIT = { timeout: 15_000 };
const EXAMPLE = `${ROOT}examples/scripts/rewrite-response.js`;
const hello = (_, response) => response.end('hello');
const SCRIPT = `
export const wantsRequestBody = ({ url }) => url.endsWith('/shout');
export function onRequest({ url, body }) {
  if (url.endsWith('/mock')) return { response: { status: 201, headers: { 'x-from': 'script' }, body: 'mocked' } };
  if (url.endsWith('/fail')) throw new Error('on purpose');
  if (url.endsWith('/elsewhere')) return { headers: { host: 'other.test' } };
  if (url.endsWith('/old')) return { method: 'PUT', url: '/new?a=1', headers: { 'x-added': 'yes', cookie: null } };
  if (url.endsWith('/length')) return { headers: { 'content-length': '1' } };
  if (body) return { body: winnow.text(body).toUpperCase() + '!' };
}
export function onResponse(response, { url }) {
  if (url.endsWith('/late')) throw new Error('on purpose');
  return { headers: { 'x-seen': String(response.status) } };
}`;

describe.each([
  ['plain', 'plain', '1.1'],
  ['http1', 'both', '1.1'],
  ['http2', 'both', '2.0'],
  ['http2', 'http1', '1.1'],
])('a client in %s, a host in %s', (version, speaks, upstreamVersion) => {
  async function scene(handler, script) {
    const made = await intercepting(handler, { speaks, scripts: script ? [script] : [] });
    return { ...made, ...(await client(made, version)) };
  }

  test('scripts change and answer requests, and one that fails blocks only its request', async () => {
    const { ask, seen, connections, engine } = await scene(async (request, response) => {
      const body = await text(request).catch(() => '');
      response.setHeader('set-cookie', ['a=1', 'b=2']);
      response.setHeader('alt-svc', 'h3=":443"');
      if (request.url === '/empty') response.writeHead(204).end();
      else if (request.method === 'HEAD') response.writeHead(200, { 'content-length': 7 }).end();
      else response.end(`${request.method} ${request.url} ${body}`);
    }, scriptFile(SCRIPT));

    expect(await ask('/mock')).toMatchObject({ status: 201, headers: { 'x-from': 'script' }, text: 'mocked' });
    expect(await ask('/mock', { body: Buffer.alloc(1 << 20) })).toMatchObject({ text: 'mocked' });
    expect(await ask('/fail')).toMatchObject({ status: 403 });
    expect(JSON.stringify(engine.log.lines)).toMatch(/script\.js:5/);
    expect(await ask('/elsewhere')).toMatchObject({ status: 403 });
    expect(await ask('/', { authority: 'other.test' })).toMatchObject({ status: 421 });
    expect(await ask('/', { authority: 'target.test.other.test:443' })).toMatchObject({ status: 421 });
    expect(connections).toHaveLength(0);

    const changed = await ask('/old', { headers: { cookie: 'secret' } });
    expect(changed).toMatchObject({
      text: 'PUT /new?a=1 ',
      headers: { 'x-seen': '200', 'set-cookie': ['a=1', 'b=2'] },
    });
    expect(changed.headers['alt-svc']).toBeUndefined();
    expect(seen[0]).toMatchObject({ httpVersion: upstreamVersion, headers: { 'x-added': 'yes' } });
    expect(seen[0].headers.cookie).toBeUndefined();

    expect((await ask('/a/../%7e')).text).toBe('GET /a/../%7e ');
    expect((await ask('/length', { body: 'whole' })).text).toBe('POST /length whole');
    const gzipped = { body: zlib.gzipSync('quiet'), headers: { 'content-encoding': 'gzip' } };
    expect((await ask('/shout', gzipped)).text).toBe('POST /shout QUIET!');
    expect(seen.at(-1).headers['content-encoding']).toBeUndefined();
    expect(await ask('/', { method: 'HEAD' })).toMatchObject({ text: '', headers: { 'content-length': '7' } });
    expect(await ask('/empty')).toMatchObject({ status: 204, text: '' });
    expect(connections).toHaveLength(1);

    expect(await ask('/shout', { body: Buffer.alloc(MAX_BODY_BYTES + 1) })).toMatchObject({ status: 413 });
    expect(await ask('/late')).toMatchObject({ status: 403, text: expect.not.stringContaining('GET') });
    expect((await ask('/last')).text).toBe('GET /last ');
  });

  test('the example rewrites pages in every coding, and a bomb or a damaged body is refused', async () => {
    const page = '<title>Grüße</title>';
    const bodies = {
      '/identity': ['identity', page],
      '/gzip': ['gzip', zlib.gzipSync(page)],
      '/deflate': ['deflate', zlib.deflateSync(page)],
      '/raw': ['deflate', zlib.deflateRawSync(page)],
      '/br': ['br', zlib.brotliCompressSync(page)],
      '/twice': ['gzip, br', zlib.brotliCompressSync(zlib.gzipSync(page))],
    };
    const zeros = Buffer.alloc(MAX_BODY_BYTES + 1);
    const quickly = { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 1 } };
    const refused = {
      '/bomb': ['gzip', zlib.gzipSync(zeros), /more than 4 MiB/],
      '/br-bomb': ['br', zlib.brotliCompressSync(zeros, quickly), /more than 4 MiB/],
      '/large': ['identity', zeros, /more than 4 MiB/],
      '/cut': ['gzip', zlib.gzipSync(page).subarray(0, 15), /damaged/],
      '/zstd': ['zstd', page, /not in gzip/],
    };
    const { ask, seen } = await scene((request, response) => {
      const [coding, body] = bodies[request.url] ?? refused[request.url] ?? bodies['/gzip'];
      const type = request.url === '/image' ? 'image/png' : 'text/html';
      response.writeHead(200, { 'content-type': type, 'content-encoding': coding }).end(body);
    }, EXAMPLE);
    for (const [path, [, , problem]] of Object.entries(refused)) {
      expect(await ask(path), path).toMatchObject({ status: 502, text: expect.stringMatching(problem) });
    }
    for (const path of Object.keys(bodies)) {
      const { text, headers } = await ask(path, { headers: { 'accept-encoding': 'gzip, zstd, br;q=0.5' } });
      expect([text, headers['content-encoding']], path).toEqual(['<title>[intercepted] Grüße</title>', undefined]);
    }
    expect(seen.at(-1).headers['accept-encoding']).toBe('gzip, br;q=0.5');
    expect(await ask('/image')).toMatchObject({ bytes: bodies['/gzip'][1], headers: { 'content-encoding': 'gzip' } });
  });

  test('bodies stream both ways at once, beyond the bound for scripts, and trailers pass', async () => {
    const { open } = await scene((request, response) => {
      response.addTrailers({ 'x-sum': 'done' });
      request.pipe(response);
    }, scriptFile(SCRIPT));
    const { upload, answer } = open('/', { method: 'POST' });
    upload.write('first');
    const { stream } = await answer;
    await once(stream, 'readable');
    expect(String(stream.read())).toBe('first');
    const rest = Buffer.alloc(MAX_BODY_BYTES + 1, seededBytes('rest', 251));
    upload.end(rest);
    expect((await buffer(stream)).equals(rest)).toBe(true);
    expect(stream.trailers).toMatchObject({ 'x-sum': 'done' });
  });

  test('a client that does not read holds the host back, and one that leaves frees it', async () => {
    const [chunk, most] = [Buffer.alloc(1 << 16), 256 << 20];
    let [written, isClosed] = [0, false];
    const { open, socket } = await scene((_, response) => {
      const pour = () => {
        do written += chunk.length;
        while (response.write(chunk) && written < most);
      };
      response.on('drain', () => written < most && pour()).on('close', () => (isClosed = true));
      pour();
    });
    const { upload, answer } = open('/');
    upload.end();
    (await answer).stream.on('error', () => {});
    for (let before = -1; before !== written; await sleep(100)) before = written;
    expect(written).toBeLessThan(most / 2);
    socket.destroy();
    await expect.poll(() => isClosed, WAIT).toBe(true);
  });

  test('a response that is cut short does not look whole', async () => {
    const { open, connections } = await scene((_, response) => response.write('part'));
    const { upload, answer } = open('/');
    upload.end();
    const { stream } = await answer;
    stream.on('error', () => {});
    await once(stream, 'data');
    const closed = new Promise((resolve) => stream.on('close', resolve));
    connections[0].destroy();
    await closed;
    expect(version === 'http2' ? stream.rstCode !== 0 : !stream.complete).toBe(true);
  });

  test('a host that closes its connection is dialled again', async () => {
    const { ask, connections } = await scene(hello);
    expect((await ask('/')).text).toBe('hello');
    connections[0].destroy();
    expect((await ask('/')).text).toBe('hello');
    expect(connections).toHaveLength(2);
  });
});

test.each([
  ['an unknown authority', { intercept: { upstreamCa: undefined } }, 'DEPTH_ZERO_SELF_SIGNED_CERT'],
  ['another name', { names: 'DNS:other.test' }, 'ERR_TLS_CERT_ALTNAME_INVALID'],
])('a host with the certificate of %s gets no request', async (_, options, code) => {
  const scene = await intercepting(hello, options);
  for (const version of ['http1', 'http2']) {
    const { ask } = await client(scene, version);
    expect(await ask('/')).toMatchObject({ status: 502, text: expect.stringContaining(code) });
  }
  expect(scene.seen).toEqual([]);
});

test('hosts that are not named, or that a script spares, keep their own certificate', async () => {
  const scene = await intercepting(hello);
  const issuer = async (options) => (await secure(scene, options)).getPeerCertificate().issuer.CN;
  expect(await issuer()).toMatch(/^winnow interception/);
  expect(await issuer({ name: 'localhost', ca: scene.real.pems.cert })).toBe('test');

  const script = scriptFile("export const onAddress = ({ host }) => ({ intercept: host === 'localhost' });");
  await scene.engine.reload({ ...scene.config, scripts: [script] });
  expect(await issuer({ ca: scene.real.pems.cert })).toBe('test');
  await expect(tunnel(scene, 'localhost')).rejects.toThrow('CONNECT gave 403');

  await scene.engine.reload({ ...scene.config, intercept: undefined });
  expect(await issuer({ ca: scene.real.pems.cert })).toBe('test');
});

test('the host is reached by the outbound that a rule or a script chose, and by no other', async () => {
  const key = { method: 'aes-128-gcm', password: passwordFor('aes-128-gcm') };
  const server = await startServer([key]);
  const at = ({ port }) => ({ type: 'shadowsocks', server: `127.0.0.1:${port}`, ...key });
  const outbounds = { up: at(server.address('ss')), down: at(await tcpServer((socket) => socket.resetAndDestroy())) };
  const scene = await intercepting(hello);
  const statusWith = async (more) => {
    await scene.engine.reload({ ...scene.config, outbounds, default: 'direct', ...more });
    return (await (await client(scene, 'http2')).ask('/')).status;
  };
  const use = (name) => ({ rules: [{ domain: ['target.test'], use: name }] });
  const script = scriptFile("export const onAddress = () => ({ outbound: 'down' });");
  expect(await statusWith(use('down'))).toBe(502);
  expect(await statusWith({ ...use('up'), scripts: [script] })).toBe(502);
  await expect(statusWith(use('block'))).rejects.toThrow('CONNECT gave 403');
  expect(scene.connections).toHaveLength(0);
  expect(await statusWith({ ...use('up'), default: 'down' })).toBe(200);
});

test('a plain request to the HTTP proxy is intercepted too', async () => {
  const { proxy, port } = await intercepting(hello, { speaks: 'plain', scripts: [scriptFile(SCRIPT)] });
  const [response] = await once(http.get({ ...proxy, path: `http://target.test:${port}/`, agent: false }), 'response');
  expect([response.headers['x-seen'], await text(response)]).toEqual(['200', 'hello']);
});

test('upgrades pass, after the check of the host and the request hook', async () => {
  const scene = await intercepting(hello, { speaks: 'http1', scripts: [scriptFile(SCRIPT)] });
  scene.server.on('upgrade', ({ url }, socket) => {
    if (url === '/no') return socket.write('HTTP/1.1 426 No\r\nContent-Length: 2\r\n\r\nno');
    socket.write('HTTP/1.1 101 Yes\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nX-Accept: 1\r\n\r\nhi ');
    socket.pipe(socket);
  });
  async function offer(path, { host = 'target.test', protocol = 'websocket', early = '' } = {}) {
    const peer = watch(await secure(scene));
    peer.write(`GET ${path} HTTP/1.1\r\nHost: ${host}\r\nConnection: Upgrade\r\nUpgrade: ${protocol}\r\n\r\n${early}`);
    return { peer, head: String(await readUntil(peer, '\r\n\r\n')) };
  }
  const { peer, head } = await offer('/', { early: 'early ' });
  expect(head).toMatch(/^HTTP\/1.1 101 .*x-accept: 1.*upgrade: websocket/s);
  peer.write('late');
  expect(String(await peer.read(13))).toBe('hi early late');

  const declined = await offer('/no');
  expect([declined.head.slice(9, 12), String(await declined.peer.read(2))]).toEqual(['426', 'no']);
  expect((await offer('/fail')).head).toMatch(/^HTTP\/1.1 403/);
  expect((await offer('/', { host: 'other.test' })).head).toMatch(/^HTTP\/1.1 421/);
  expect((await offer('/', { protocol: 'h2c' })).head).toMatch(/^HTTP\/1.1 200.*x-seen/s);
});

test('no other spelling of another host gets through, and pipelined requests keep their order', async () => {
  const scene = await intercepting((request, response) => response.end(request.url), { speaks: 'plain' });
  for (const [head, status] of [
    ['GET http://other.test/ HTTP/1.1\r\nHost: target.test', 400],
    ['GET / HTTP/1.1\r\nHost: target.test\r\nHost: other.test', 421],
    ['GET / HTTP/1.1\r\nHost: target.test:1@other.test', 421],
    ['GET / HTTP/1.0', 421],
    ['not HTTP at all', 400],
  ]) {
    const peer = watch(await tunnel(scene));
    peer.write(`${head}\r\n\r\n`);
    expect(String(await peer.read(12)), head).toBe(`HTTP/1.1 ${status}`);
  }
  expect(scene.connections).toHaveLength(0);
  const peer = watch(await tunnel(scene));
  peer.write(['/1', '/2', '/3'].map((path) => `GET ${path} HTTP/1.1\r\nHost: TARGET.test.\r\n\r\n`).join(''));
  expect(String(await readUntil(peer, '\r\n\r\n/3'))).toMatch(/\n\/1.*\n\/2.*\n\/3$/s);
});

test('a field that follows thousands of others is not lost, either way', async () => {
  const crowd = Array(2100).fill('1');
  const scene = await intercepting(
    async (request, response) => response.writeHead(200, { x: crowd, last: `<${await text(request)}>` }).end(),
    { speaks: 'plain' },
  );
  const peer = watch(await tunnel(scene));
  peer.write(`POST / HTTP/1.1\r\nHost: target.test\r\nx: ${crowd.join('\r\nx: ')}\r\nContent-Length: 4\r\n\r\nbody`);
  expect(String(await readUntil(peer, '\r\n\r\n'))).toContain('last: <body>');
});

test('datagrams to a named host are dropped, and others pass', async () => {
  const echo = await udpEcho();
  const { proxy } = await intercepting(hello, { intercept: { hosts: [`target.test:${echo.port}`] } });
  const association = await socks5Associate(proxy);
  association.send('named', { host: 'target.test', port: echo.port });
  association.send('other', { host: 'localhost', port: echo.port });
  expect(String((await association.next(WAIT.timeout)).bytes)).toBe('other');
  expect(echo.inbox).toHaveLength(1);
});

test.runIf(process.platform === 'linux')('the request hook sees the calling program', async () => {
  const script = scriptFile('export const onRequest = ({ program }) => ({ response: { body: program.path } });');
  const { ask } = await client(await intercepting(hello, { scripts: [script] }), 'http1');
  expect((await ask('/')).text).toBe(process.execPath);
});
