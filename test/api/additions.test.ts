import { expect, test } from 'vitest';
import { dayOf } from '../../src/operator/model.ts';
import { readBackup } from '../../src/operator/moving/backup.ts';
import { startClient } from '../helpers/engine.ts';
import { eventually, tcpClient, tcpEcho } from '../helpers/net.ts';
import { newKey } from '../helpers/store.ts';
import { BUSY_PORT, FREE_PORT, KEY, NODE, startAdmin } from './admin.ts';

test('a key with every term is made, changed, reset, rotated and removed', async () => {
  const { api, store } = await startAdmin();
  const dataLimit = { bytes: 100, period: 'total' };
  const optional = { prefix: 'GET ', shape: 'pad', expiresAt: 9e12, speed: '8mbit', addresses: 2, dataLimit };
  const wanted = { name: '<script>', method: 'aes-256-gcm', port: FREE_PORT, ...optional };
  const { status, body: key } = await api.post('/api/keys', wanted);
  expect([status, key]).toMatchObject([201, { ...wanted, ownPort: true, used: 0, state: 'active' }]);

  const day = dayOf(Date.now()) - 2;
  await store.addUsage({ node: NODE.id, sequence: 1, rows: [{ keyId: '0', day, up: 40, down: 60 }] });
  expect((await api.get('/api/keys/0')).body).toMatchObject({ used: 100, state: 'used-up' });
  expect((await api.post('/api/keys/0/reset')).body).toMatchObject({ used: 0, state: 'active' });
  for (const query of ['', '?key=0&days=7']) {
    expect((await api.get(`/api/usage${query}`)).body).toEqual({ days: [{ day, up: 40, down: 60 }] });
  }
  expect((await api.get('/api/usage?days=2')).body).toEqual({ days: [] });

  for (const bad of [{ datalimit: dataLimit }, { speed: 'fast' }, { dataLimit: { bytes: 1, period: 'monthly' } }]) {
    expect((await api.post('/api/keys', bad)).status).toBe(400);
    expect((await api.patch('/api/keys/0', bad)).status).toBe(400);
  }
  expect((await api.patch('/api/keys/0', { port: BUSY_PORT })).status).toBe(409);

  const cleared = Object.fromEntries(Object.keys(optional).map((field) => [field, null]));
  const { body: bare } = await api.patch('/api/keys/0', { ...cleared, port: null, disabled: true });
  expect(bare).toMatchObject({ name: '<script>', port: NODE.port, state: 'disabled', password: key.password });
  for (const field of Object.keys(optional)) expect(bare).not.toHaveProperty(field);

  const { body: rotated } = await api.post('/api/keys/0/rotate');
  expect(rotated.password).not.toBe(key.password);
  expect(rotated.password).toBe((await store.key('0')).password);
  expect((await api.delete('/api/keys/0')).status).toBe(204);
  for (const path of ['/api/keys/0', '/api/usage?key=0']) expect((await api.get(path)).status).toBe(404);
});

test("10,000 keys are paged, and Outline's list stays whole unless a page is asked for", async () => {
  const { api, store } = await startAdmin();
  const keys = Array.from({ length: 10_000 }, (_, index) => newKey({ id: `${index}`, name: `User ${index}` }));
  await store.load({ ...(await store.dump()), keys, nextKeyId: keys.length });

  const ids = (list) => list.map(({ id }) => id);
  const { body: first } = await api.get('/api/keys');
  expect([ids(first.keys), first.total]).toEqual([ids(keys.slice(0, 100)), 10_000]);
  expect(ids((await api.get('/api/keys?offset=9998&limit=5')).body.keys)).toEqual(['9998', '9999']);
  const { body: found } = await api.get('/api/keys?search=user%20999&offset=1&limit=2');
  expect([ids(found.keys), found.total]).toEqual([['9990', '9991'], 11]);
  for (const query of ['limit=0', 'limit=10001', 'offset=-1', 'offset=x']) {
    expect((await api.get(`/api/keys?${query}`)).status).toBe(400);
  }

  expect(ids((await api.get('/access-keys')).body.accessKeys)).toEqual(ids(keys));
  const { body: page } = await api.get('/access-keys?offset=10&limit=2');
  expect([ids(page.accessKeys), page.total]).toEqual([['10', '11'], 10_000]);
});

test('names stay text in the CSV, which holds links only on request', async () => {
  const { api, store } = await startAdmin();
  const cells = {
    '=1+1': `"'=1+1"`,
    ' +1': `"' +1"`,
    '-1': `"'-1"`,
    '@SUM(A1)': `"'@SUM(A1)"`,
    'a;=1': `"a;'=1"`,
    'a\n=1': `"a\n'=1"`,
    'Ann-Marie, "Аня"': '"Ann-Marie, ""Аня"""',
  };
  for (const name of Object.keys(cells)) await store.addKey(newKey({ name }));
  await store.addKey(newKey({ id: '=2', dataLimit: { bytes: 5, period: 'monthly', day: 3 } }));

  const { text, headers } = await api.get('/api/keys.csv');
  expect(headers['content-type']).toBe('text/csv; charset=utf-8');
  const [head, ...rows] = text.split('\r\n');
  expect(head).toMatch(/^\uFEFFid,name,state,used_bytes,limit_bytes,/);
  const rest = '8388,"chacha20-ietf-poly1305","1970-01-01T00:00:01.000Z",';
  expect(rows).toEqual([
    ...Object.values(cells).map((cell, id) => `"${id}",${cell},"active",0,,,,,,${rest}`),
    `"'=2","","active",0,5,"monthly",3,,,${rest}`,
    '',
  ]);
  const { accessUrl } = (await api.get('/api/keys/3')).body;
  expect((await api.get('/api/keys.csv?links=true&search=sum')).text.match(/ss:[^"]+/g)).toEqual([accessUrl]);
});

test('settings and blocks change, and no secret of the SMS gateway comes back', async () => {
  const { api, store } = await startAdmin();
  const change = {
    name: 'Home',
    host: 'new.test',
    portForNewKeys: FREE_PORT,
    dataLimit: { bytes: 1, period: 'total' },
  };
  expect((await api.patch('/api/settings', change)).body).toEqual(change);
  expect((await api.patch('/api/settings', { name: 'Lost', portForNewKeys: BUSY_PORT })).status).toBe(409);
  expect((await api.patch('/api/settings', { apiPrefix: 'short' })).status).toBe(400);
  await api.patch('/api/settings', { host: null, portForNewKeys: null, dataLimit: null });
  expect((await api.get('/api/settings')).body).toEqual({ name: 'Home', host: NODE.host });

  const setSms = (sms) => api.patch('/api/settings', { sms });
  const twilio = { type: 'twilio', account: 'AC1', from: '+15550100' };
  expect((await setSms({ type: 'webhook', url: 'https://u:secret@sms.test/secret?secret' })).text).not.toMatch(
    'secret',
  );
  expect((await setSms({ ...twilio, token: 'secret' })).body.sms).toEqual(twilio);
  await setSms({ ...twilio, from: '+15550101' });
  expect((await setSms({ ...twilio, url: 'https://other.test' })).status).toBe(400);
  expect((await store.settings()).sms).toEqual({ ...twilio, from: '+15550101', token: 'secret' });
  expect((await setSms(null)).body).not.toHaveProperty('sms');

  expect((await api.get('/api/blocks')).body).toEqual({ ports: ['25'], domains: [], networks: [] });
  const blocks = await api.patch('/api/blocks', { add: { domains: ['ads.test'] }, remove: { ports: ['25'] } });
  expect(blocks.body).toEqual({ ports: [], domains: ['ads.test'], networks: [] });
  expect((await api.patch('/api/blocks', { add: { networks: ['nowhere'] } })).status).toBe(400);
});

test('traffic and probes of the engine show', async () => {
  const { api, engine } = await startAdmin();
  await api.post('/api/keys');
  const inbounds = { in: { type: 'tunnel', listen: '127.0.0.1:0', target: `127.0.0.1:${(await tcpEcho()).port}` } };
  const client = await startClient(engine.address('ss'), { method: KEY.method, password: KEY.password }, inbounds);
  (await tcpClient(client.address('in'))).socket.write('x'.repeat(1000));
  (await tcpClient(engine.address('ss'))).socket.end('y'.repeat(221));

  const live = { up: 1000, down: 1000 };
  await eventually(async () => expect((await api.get('/api/live')).body).toMatchObject(live), 15_000);
  expect((await api.get('/api/overview')).body).toMatchObject({ host: NODE.host, keys: 1, isTrusted: false, live });
  await eventually(
    async () => expect((await api.get('/api/probes')).body.recent).toMatchObject([{ bytes: 221 }]),
    15_000,
  );
  const [key] = (await api.get('/experimental/server/metrics?since=1h')).body.accessKeys;
  expect(key).toMatchObject({ accessKeyId: 0, connection: { lastTrafficSeen: expect.any(Number) } });
  expect(key.dataTransferred.bytes).toBeGreaterThanOrEqual(2000);
});

test('a backup is downloaded, plain or encrypted', async () => {
  const { api, store } = await startAdmin();
  await api.post('/api/keys', { name: 'Ann' });
  const { keys } = await store.dump();
  expect((await readBackup((await api.post('/api/backup')).bytes)).keys).toEqual(keys);
  const passphrase = 'four words of nonsense';
  const { bytes } = await api.post('/api/backup', { passphrase });
  await expect(readBackup(bytes)).rejects.toThrow();
  expect((await readBackup(bytes, passphrase)).keys).toEqual(keys);
});
