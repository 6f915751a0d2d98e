import { expect, test } from 'vitest';
import { dayOf } from '../../src/operator/model.ts';
import { parseLink } from '../../src/protocols/shadowsocks/link.ts';
import { BUSY_PORT, FREE_PORT, NODE, startAdmin } from './admin.ts';

const FORM = { 'Content-Type': 'application/x-www-form-urlencoded' };
const statusOf = async (reply) => (await reply).status;

test("the server's settings", async () => {
  const { admin, api, store } = await startAdmin();
  const { name, serverId, createdAt } = await store.settings();
  const first = { name, serverId, createdTimestampMs: createdAt, metricsEnabled: false, version: '1.12.3' };
  const place = { portForNewAccessKeys: NODE.port, hostnameForAccessKeys: NODE.host };
  expect((await api.get('/server')).body).toEqual({ ...first, ...place });

  for (const [path, good, ...bad] of [
    ['/name', { name: 'Дом' }, { name: '' }, { name: 'x'.repeat(101) }, { name: 7 }],
    ['/server/hostname-for-access-keys', { hostname: '2001:db8::1' }, { hostname: 'a b' }, { hostname: '0.0.0.0' }],
    ['/server/port-for-new-access-keys', { port: FREE_PORT }, { port: 0 }, { port: 65536 }, { port: '80' }],
    ['/server/access-key-data-limit', { limit: { bytes: 0 } }, { limit: { bytes: -1 } }, { limit: { bytes: 1.5 } }],
    ['/metrics/enabled', { metricsEnabled: true }, { metricsEnabled: 'false' }],
  ]) {
    expect(await api.put(path, good), path).toMatchObject({ status: 204, text: '' });
    expect(await api.put(path, {}), path).toMatchObject({ status: 400, body: { code: 'MissingParameter' } });
    for (const body of bad) expect((await api.put(path, body)).body.code, path).toBe('InvalidArgument');
  }
  expect(await statusOf(api.put('/server/port-for-new-access-keys', { port: BUSY_PORT }))).toBe(409);
  expect((await api.get('/server')).body).toEqual({
    ...first,
    name: 'Дом',
    metricsEnabled: true,
    portForNewAccessKeys: FREE_PORT,
    hostnameForAccessKeys: '2001:db8::1',
    accessKeyDataLimit: { bytes: 0 },
  });
  expect((await api.get('/metrics/enabled')).body).toEqual({ metricsEnabled: true });
  expect((await api.post('/access-keys')).body.accessUrl).toContain(`@[2001:db8::1]:${FREE_PORT}/`);

  for (const method of ['put', 'delete']) {
    const { status, headers } = await api[method]('/experimental/access-key-data-limit');
    expect([status, new URL(headers.location, admin.apiUrl).href]).toEqual([
      308,
      `${admin.apiUrl}/server/access-key-data-limit`,
    ]);
  }
  expect(await statusOf(api.delete('/server/access-key-data-limit'))).toBe(204);
  expect((await api.get('/server')).body).not.toHaveProperty('accessKeyDataLimit');
});

test("a key's life, in the requests of Outline Manager", async () => {
  const { api, store } = await startAdmin();
  const { status, body: key } = await api.post('/access-keys');
  const [method, password] = ['chacha20-ietf-poly1305', key.password];
  const accessUrl = `ss://${Buffer.from(`${method}:${password}`).toString('base64url')}@vpn.test:8388/?outline=1`;
  expect([status, key]).toEqual([201, { id: '0', name: '', password, port: 8388, method, accessUrl }]);

  const name = 'Анна & <b>=1+1';
  const chunked = { ...FORM, 'Transfer-Encoding': 'chunked' };
  expect(await statusOf(api.put('/access-keys/0/name', `${new URLSearchParams({ name })}`, chunked))).toBe(204);
  expect(await statusOf(api.put('/access-keys/0/data-limit', { limit: { bytes: 5e10 } }))).toBe(204);
  expect((await store.key('0')).dataLimit).toEqual({ bytes: 5e10, period: 'rolling' });
  expect((await api.get('/access-keys')).body).toEqual({ accessKeys: [{ ...key, name, dataLimit: { bytes: 5e10 } }] });
  expect(await statusOf(api.delete('/access-keys/0/data-limit'))).toBe(204);
  expect((await api.get('/access-keys/0')).body).toEqual({ ...key, name });
  expect(await statusOf(api.put('/access-keys/0/name', 'name=', FORM))).toBe(400);
  expect(await statusOf(api.delete('/access-keys/0'))).toBe(204);

  for (const [method, path, body] of [
    ['get', ''],
    ['delete', ''],
    ['put', '/name', { name }],
    ['put', '/data-limit', { limit: { bytes: 1 } }],
    ['delete', '/data-limit'],
  ]) {
    expect(await api[method](`/access-keys/0${path}`, body)).toMatchObject({ status: 404, body: { code: 'NotFound' } });
  }
});

test('keys as bots make them', async () => {
  const { api } = await startAdmin();
  const wanted = { name: 'Ann', method: 'aes-192-gcm', password: 'a password of her own', port: FREE_PORT };
  const made = await api.put('/access-keys/a%2Fb%20c', { ...wanted, limit: { bytes: 9 }, unknown: true });
  expect(made).toMatchObject({ status: 201, body: { ...wanted, id: 'a/b c', dataLimit: { bytes: 9 } } });

  for (const [status, reply] of [
    [409, api.put('/access-keys/a%2Fb%20c')],
    [409, api.post('/access-keys', wanted)],
    [409, api.post('/access-keys', { port: BUSY_PORT })],
    [400, api.post('/access-keys', { id: '7' })],
    [400, api.post('/access-keys', { method: 'rot13' })],
    [400, api.post('/access-keys', { limit: { bytes: '9' } })],
  ]) {
    expect(await statusOf(reply)).toBe(status);
  }

  const multipart = '--b\r\nContent-Disposition: form-data; name="name"\r\n\r\nBén\r\n--b--\r\n';
  for (const [name, body, headers] of [
    ['Bén', multipart, { 'Content-Type': 'multipart/form-data; boundary=b' }],
    ['curl', '{"name": "curl"}', FORM],
    ['marked', '\uFEFF{"name": "marked"}\r\n'],
    ['', '', { 'Content-Type': 'application/json' }],
    ['', { name: null, method: '' }],
  ]) {
    expect(await api.post('/access-keys', body, headers)).toMatchObject({ status: 201, body: { name } });
  }

  await api.patch('/api/keys/a%2Fb%20c', { prefix: 'POST ' });
  const { accessUrl } = (await api.get('/access-keys/a%2Fb%20c')).body;
  expect(accessUrl).toContain('/?outline=1&prefix=');
  expect(parseLink(accessUrl)).toMatchObject({ password: wanted.password, port: FREE_PORT, prefix: 'POST ' });
});

test('stored usage is reported, though this process saw none of it', async () => {
  const { api, store } = await startAdmin();
  for (const id of ['7', '007', 'idle']) await api.put(`/access-keys/${id}`);
  const today = dayOf(Date.now());
  const rows = [
    { keyId: '7', day: today, up: 1, down: 20 },
    { keyId: '7', day: today - 40, up: 4000, down: 0 },
    { keyId: '007', day: today - 20, up: 0, down: 300 },
  ];
  await store.addUsage({ node: NODE.id, sequence: 1, rows });
  expect((await api.get('/metrics/transfer')).body).toEqual({ bytesTransferredByUserId: { 7: 21, '007': 300 } });

  async function bytesSince(since) {
    const { server, accessKeys } = (await api.get(`/experimental/server/metrics?since=${since}`)).body;
    const used = accessKeys.map((key) => [key.accessKeyId, key.dataTransferred.bytes]).filter(([, bytes]) => bytes > 0);
    return new Map([['all', server.dataTransferred.bytes], ...used]);
  }
  expect(await bytesSince('30d')).toEqual(
    new Map([
      ['all', 321],
      [7, 21],
      ['007', 300],
    ]),
  );
  expect(await bytesSince('1w')).toEqual(
    new Map([
      ['all', 21],
      [7, 21],
    ]),
  );
  expect(await bytesSince('1h')).toEqual(new Map([['all', 0]]));
  for (const query of ['', '?since=30', '?since=-1d']) {
    expect(await statusOf(api.get(`/experimental/server/metrics${query}`))).toBe(400);
  }
});
