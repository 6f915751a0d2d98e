import { execFileSync } from 'node:child_process';
import { mkdirSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { start } from './helpers/engine.ts';
import { seededBytes, tcpClient, tempFolder } from './helpers/net.ts';
import { httpHead } from './helpers/socks.ts';

const PAC = 'function FindProxyForURL() { return "SOCKS5 127.0.0.1:1080"; }';
const FILES = { type: 'files', listen: '127.0.0.1:0' };
const LARGE_BYTES = 200_000_000;

async function startSite(options = {}) {
  const folder = tempFolder();
  const root = join(folder, 'www');
  const put = (name, content) => {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), content);
  };
  for (const name of ['proxy.pac', 'wpad.dat']) put(name, PAC);
  for (const name of ['.env', '.git/config', '../secret', '../www2/secret']) put(name, 'secret');
  put('дом 1/index.html', 'home');
  put('empty', '');
  put('large', '');
  truncateSync(join(root, 'large'), LARGE_BYTES);
  const links = { 'alias.txt': 'proxy.pac', out: '../secret', up: '..', twin: '../www2', env: '.env', loop: 'loop' };
  for (const [name, to] of Object.entries(links)) symlinkSync(to, join(root, name));
  execFileSync('mkfifo', [join(root, 'pipe')]);
  symlinkSync(root, join(folder, 'current'));

  const engine = await start({ inbounds: { site: { ...FILES, root: join(folder, 'current'), ...options } } });
  const ask = async (path, method = 'GET', fields = '') => {
    const peer = await tcpClient(engine.address('site'));
    peer.write(`${method} ${path} HTTP/1.1\r\nHost: localhost\r\n${fields}\r\n`);
    return peer;
  };
  const get = async (...request) => {
    const peer = await ask(...request);
    return { ...(await httpHead(peer)), body: String(await peer.rest()) };
  };
  return { root, engine, put, ask, get };
}

test.each([
  ['/proxy.pac?v=2', 'application/x-ns-proxy-autoconfig', PAC],
  ['/wpad.dat', 'application/x-ns-proxy-autoconfig', PAC],
  ['/alias.txt', 'text/plain; charset=utf-8', PAC],
  [encodeURI('/дом 1/'), 'text/html; charset=utf-8', 'home'],
  ['/empty', 'application/octet-stream', ''],
])('%s is served as %s', async (path, type, body) => {
  const { get } = await startSite();
  const headers = { 'content-type': type, 'content-length': String(body.length) };
  expect(await get(path)).toMatchObject({ status: 200, headers, body });
  expect(await get(path, 'HEAD')).toMatchObject({ status: 200, headers, body: '' });
});

test('nothing hidden, special or outside the folder is served, and no folder is listed', async () => {
  const { get } = await startSite();
  const paths = `/ /missing /proxy.pac/ /.env /%2eenv /.git/config /.git /../secret /%2e%2e/secret /x%2f..%2f..%2fsecret
    /x%5c..%5csecret /out /up/secret /up /twin/secret /env /loop /pipe /proxy.pac%00 /%ff /% /${'x'.repeat(5000)}`;
  for (const path of paths.split(/\s+/)) {
    expect(await get(path), path).toMatchObject({ status: 404, body: 'There is no such file.\n' });
  }
});

test('a folder redirects within the site, and other requests are refused', async () => {
  const { get } = await startSite();
  expect(await get(encodeURI('//дом 1'))).toMatchObject({ status: 301, headers: { location: encodeURI('/дом 1/') } });
  expect(await get('/proxy.pac', 'PUT')).toMatchObject({ status: 405, headers: { allow: 'GET, HEAD' } });
  expect(await get('/missing', 'HEAD')).toMatchObject({ status: 404, body: '' });
  expect((await get('proxy.pac')).status).toBe(400);
  expect((await get('/proxy.pac', 'GET', 'no colon\r\n')).status).toBe(400);
});

test('a file that the client has is not sent again until it changes', async () => {
  const { get, put } = await startSite();
  const known = `If-None-Match: ${(await get('/proxy.pac')).headers.etag}\r\n`;
  expect(await get('/proxy.pac', 'GET', known)).toMatchObject({ status: 304, body: '' });
  put('proxy.pac', 'new');
  expect(await get('/proxy.pac', 'GET', known)).toMatchObject({ status: 200, body: 'new' });
});

test('a real client gets a file of many chunks whole', async () => {
  const [{ engine, put }, bytes] = [await startSite(), seededBytes('file', 9_000_001)];
  put('file', bytes);
  const response = await fetch(`http://127.0.0.1:${engine.address('site').port}/file`);
  expect(Buffer.from(await response.arrayBuffer()).equals(bytes)).toBe(true);
});

test('a file that shrinks while it is sent ends early', async () => {
  const { ask, root } = await startSite();
  const peer = await ask('/large');
  await httpHead(peer);
  truncateSync(join(root, 'large'), 0);
  expect((await peer.rest()).length).toBeLessThan(LARGE_BYTES);
});

test('a client that stops reading is let go', async () => {
  const { ask, engine } = await startSite({ handshakeTimeout: '500ms' });
  const peer = await ask('/large');
  await httpHead(peer);
  peer.socket.pause();
  await engine.stop(600_000);
  peer.socket.resume();
  expect((await peer.rest()).length).toBeLessThan(LARGE_BYTES);
});

test('a root that is no folder is refused at the start', async () => {
  const { root } = await startSite();
  const serving = (name) => start({ inbounds: { site: { ...FILES, root: join(root, name) } } });
  await expect(serving('missing')).rejects.toThrow('does not exist');
  await expect(serving('proxy.pac')).rejects.toThrow('is not a folder');
});
