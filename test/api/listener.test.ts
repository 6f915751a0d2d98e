import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { openAdmin } from '../../src/operator/api/listener.ts';
import { PANEL_HEADERS } from '../../src/operator/panel.ts';
import { pinnedRequest, pinnedSocket } from '../helpers/admin.ts';
import { eventually, tcpClient } from '../helpers/net.ts';
import { NODE, startAdmin } from './admin.ts';

const GLOBALS = { Request, Response };
const HELPERS_MAY = ['/api/issue', '/api/batch-issue', '/api/checkcodestatus', '/api/expirecode'];

test("every route refuses a caller without the secret, and all but issuing refuse a helper's API key", async () => {
  const { admin, api, raw, app, store } = await startAdmin();
  await api.post('/access-keys');
  const { apiKey } = (await api.post('/api/api-keys', { name: 'Ben' })).body;
  const { origin, pathname: secret } = new URL(admin.apiUrl);
  const nearMiss = secret.slice(0, -1) + (secret.endsWith('A') ? 'B' : 'A');
  const ordinary = await raw.get('/nothing-here');
  expect(ordinary.status).toBe(404);
  const before = await store.dump();

  const named = app.routes.filter(({ method }) => method !== 'ALL').map(({ method, path }) => `${method} ${path}`);
  const routes = [...new Set(named)].map((route) =>
    route.replace(':id', '0').replace(':name', 'index.html').split(' '),
  );
  expect(routes.length).toBeGreaterThan(40);
  const ask = (method, path, headers = {}) => pinnedRequest(origin + path, admin.certSha256, { method, headers });
  async function expectRefused(...request) {
    const { status, text } = await ask(...request);
    expect({ status, text }, request.join(' ')).toEqual({ status: 404, text: ordinary.text });
  }

  for (const [method, path] of routes) {
    await expectRefused(method, path);
    await expectRefused(method, nearMiss + path);
    if (!HELPERS_MAY.includes(path)) await expectRefused(method, path, { 'X-API-Key': apiKey });
    else expect((await ask(method, path, { 'X-API-Key': 'wrong' })).status).toBe(401);
  }
  for (const prefix of [secret.slice(0, -1), `${secret}x`, `/x/..${secret}`, '/api/issue/../..', `/${apiKey}`]) {
    await expectRefused('GET', `${prefix}/server`);
    await expectRefused('GET', `${prefix}/server`, { 'X-API-Key': apiKey });
  }
  await expectRefused('OPTIONS', '/server');
  expect(await store.dump()).toEqual(before);

  await store.reportNode({ ...NODE, inviteUrl: 'https://vpn.test:8443', certSha256: admin.certSha256 });
  expect((await ask('POST', '/api/issue', { 'X-API-Key': apiKey })).status).toBe(200);
  // The same requests do reach their routes with the secret.
  for (const [method, path] of routes) expect((await ask(method, secret + path)).text, path).not.toBe(ordinary.text);
});

test('access.txt is private and names the pinned address', async () => {
  const { admin, folder, options, raw, store } = await startAdmin();
  const path = join(folder, 'access.txt');
  expect(admin.apiUrl).toBe(`https://127.0.0.1:${admin.address.port}/${(await store.settings()).apiPrefix}`);
  expect(readFileSync(path, 'utf8')).toBe(`certSha256:${admin.certSha256}\napiUrl:${admin.apiUrl}\n`);
  expect(admin.certSha256).toMatch(/^[0-9A-F]{64}$/);
  expect(statSync(path).mode & 0o777).toBe(0o600);
  await expect(pinnedSocket(admin.apiUrl, '0'.repeat(64))).rejects.toThrow('not the pinned one');
  await expect(openAdmin({ ...options, listen: admin.address })).rejects.toMatchObject({ code: 'EADDRINUSE' });

  expect((await raw.get('/server')).status).toBe(200);
  expect({ Request, Response }).toEqual(GLOBALS);
});

test('paths, methods and CORS behave as with Outline', async () => {
  const { raw } = await startAdmin();
  for (const path of ['//server', '/access-keys/', '/server?x=//']) expect((await raw.get(path)).status).toBe(200);
  expect(await raw.post('/server')).toMatchObject({ status: 405, headers: { allow: 'GET' } });

  const asking = { Origin: 'outline://web_app', 'Access-Control-Request-Headers': 'content-type' };
  const preflight = await raw.send('OPTIONS', '/name', undefined, {
    ...asking,
    'Access-Control-Request-Method': 'PUT',
  });
  expect(preflight.status).toBe(204);
  expect(preflight.headers['access-control-allow-methods']).toContain('PUT');
  expect(preflight.headers['access-control-allow-headers']).toBe('content-type');
  for (const path of ['/server', '/access-keys/none', '/nothing-here']) {
    const headers = { 'access-control-allow-origin': '*', 'cache-control': 'no-store' };
    expect((await raw.get(path)).headers).toMatchObject(headers);
  }
});

test('the panel is served under the secret, with its headers', async () => {
  const { admin, raw } = await startAdmin();
  const page = await raw.get('/panel/');
  expect(page).toMatchObject({ status: 200, headers: { 'content-type': 'text/html; charset=utf-8' } });
  for (const [name, value] of Object.entries(PANEL_HEADERS)) expect(page.headers[name.toLowerCase()]).toBe(value);
  const [, script] = /<script[^>]* src="([^"]+)"/.exec(page.text);
  expect((await pinnedRequest(new URL(script, admin.panelUrl).href, admin.certSha256)).status).toBe(200);
  for (const path of ['', '/panel']) {
    expect(new URL((await raw.get(path)).headers.location, admin.apiUrl).href).toBe(admin.panelUrl);
  }
  expect((await raw.get('/panel/..%2F..%2Fpackage.json')).status).toBe(404);
});

test('bad bodies are refused, and a failure tells the log but not the caller', async () => {
  const { admin, raw, store, log } = await startAdmin();
  const long = Buffer.alloc(1024 * 1024 + 1, ' ');
  expect((await raw.post('/access-keys', long)).status).toBe(413);
  const fromHelper = { method: 'POST', body: long.subarray(0, 128 * 1024 + 1), headers: { 'X-API-Key': 'any' } };
  expect((await pinnedRequest(new URL('/api/issue', admin.apiUrl).href, admin.certSha256, fromHelper)).status).toBe(
    413,
  );
  expect((await raw.post('/access-keys', '{"name":')).body.code).toBe('InvalidContent');
  expect((await raw.post('/access-keys', '[]')).status).toBe(400);
  expect((await raw.post('/access-keys', 'x', { 'Content-Type': 'multipart/form-data' })).status).toBe(400);
  const crowded = await raw.get('/server', undefined, { 'X-Long': 'x'.repeat(17_000) }).catch(({ code }) => ({ code }));
  expect([431, 'ECONNRESET']).toContain(crowded.status ?? crowded.code);
  expect((await store.keys()).total).toBe(0);

  store.addKey = () => Promise.reject(new Error('the disk is full'));
  const failed = await raw.post('/access-keys');
  expect(failed).toMatchObject({ status: 500, body: { code: 'InternalServer' } });
  expect(failed.text).not.toContain('disk');
  expect(log.lines).toContainEqual(expect.objectContaining({ level: 'error', cause: 'the disk is full' }));
  expect(JSON.stringify(log.lines)).not.toContain(new URL(admin.apiUrl).pathname);
});

test('idle connections give way to the operator', async () => {
  const { admin, raw } = await startAdmin();
  const operator = await pinnedSocket(admin.apiUrl, admin.certSha256);
  let heard = '';
  operator.on('data', (bytes) => (heard += bytes));
  async function ask(times) {
    operator.write(`GET ${new URL(admin.apiUrl).pathname}/server HTTP/1.1\r\nHost: x\r\n\r\n`);
    await eventually(() => expect(heard.match(/HTTP\/1.1 200/g)).toHaveLength(times), 15_000);
  }
  await ask(1);
  const idle = [];
  for (let count = 0; count < 257; count++) idle.push(await tcpClient(admin.address));
  await eventually(() => expect(idle[0].socket.readableEnded || idle[0].socket.destroyed).toBe(true), 15_000);
  await ask(2);
  expect((await raw.get('/server')).status).toBe(200);
  operator.destroy();
});

// After a change of the API: npx vitest run test/api/listener.test.ts --update
test('docs/openapi.json is the document that is served', async () => {
  const { raw } = await startAdmin();
  const { body } = await raw.get('/openapi.json');
  await expect(`${JSON.stringify(body, null, 2)}\n`).toMatchFileSnapshot('../../docs/openapi.json');
});
