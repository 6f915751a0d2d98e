// The server's half of dynamic keys, read as text and followed by our own client.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { certSha256, openCertificate } from '../../src/carriers/tls/live-certificate.ts';
import { makeSelfSigned } from '../../src/carriers/tls/self-signed.ts';
import { readAccessKey } from '../../src/config/dialects/outline/access-key.ts';
import { dayOf } from '../../src/operator/model.ts';
import { offlineOperator } from '../../src/operator/offline.ts';
import { openPublic } from '../../src/operator/public/listener.ts';
import { pinnedRequest } from '../helpers/admin.ts';
import { startServer } from '../helpers/engine.ts';
import { eventually, memoryLog, tempFolder } from '../helpers/net.ts';
import { clientWith, KEY, numberedServer, serversUsed, WRONG_KEY, witness } from '../helpers/outbounds.ts';
import { endsOnCell, wireTap } from '../helpers/sessions.ts';
import { newKey, tempStore } from '../helpers/store.ts';

const pems = await makeSelfSigned(['127.0.0.1']);
const FORMS = ['', '/sip008'];

/** A public endpoint with one key, whose token is `secret-token`. */
async function endpoint(fields = {}) {
  const [store, log, folder] = [await tempStore(), memoryLog(), tempFolder()];
  await store.updateSettings(() => ({ name: 'Home', host: '127.0.0.1', port: 8388 }));
  const { id } = await store.addKey(newKey({ ...KEY, name: 'Ann', token: 'secret-token', ...fields }));
  const certificate = await openCertificate({ hosts: [], fallback: pems, folder, log });
  const operator = offlineOperator(store, log);
  const listener = await openPublic({ listen: { host: '127.0.0.1', port: 0 }, certificate, operator });
  onTestFinished(() => listener.close());
  const origin = `https://127.0.0.1:${listener.address.port}`;
  const ca = join(folder, 'ca.pem');
  writeFileSync(ca, pems.cert);
  const ask = (path, options?) => pinnedRequest(origin + path, certSha256(pems.cert), options);
  return {
    store,
    origin,
    ask,
    get: (form = '') => ask(`/key/secret-token${form}`),
    change: (patch) => store.updateKey(id, () => patch),
    use: (bytes) =>
      store.addUsage({ node: 'n', sequence: 1, rows: [{ keyId: id, day: dayOf(Date.now()), up: 1, down: bytes - 1 }] }),
    follow: (form) =>
      clientWith({ out: { type: 'dynamic', url: `${origin}/key/secret-token${form}`, ca, refresh: '50ms' } }),
  };
}

test("both forms hold the key, and Outline's nothing else", async () => {
  const prefix = '\x16\x03\x85\xa8"';
  const site = await endpoint({ prefix });
  await site.use(300);
  const server = { server: '127.0.0.1', server_port: 8388, ...KEY, prefix };
  const [outline, list] = [await site.get(), await site.get('/sip008')];
  expect(outline.body).toEqual(server);
  const id = expect.stringMatching(/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/);
  expect(list.body).toEqual({ version: 1, servers: [{ id, remarks: 'Home', ...server }], bytes_used: 300 });
  for (const { headers, text } of [outline, list]) {
    expect(headers).toMatchObject({ 'cache-control': 'no-store', 'content-type': 'application/json; charset=utf-8' });
    expect(text).toMatch(/^[ -~]+$/);
  }

  await site.store.updateSettings(() => ({ host: '2001:db8::1', dataLimit: { bytes: 1000, period: 'rolling' } }));
  expect((await site.get('/sip008')).body).toMatchObject({
    servers: [{ id: list.body.servers[0].id, server: '2001:db8::1' }],
    bytes_remaining: 700,
  });
});

test.each([
  ['expired', { expiresAt: Date.now() - 1 }],
  ['switched off', { disabled: true }],
  ['used up', { dataLimit: { bytes: 300, period: 'total' } }],
])('a key that is %s answers with a message, which our client logs', async (words, fields) => {
  const site = await endpoint(fields);
  await site.use(300);
  for (const form of FORMS) {
    const { status, body } = await site.get(form);
    expect([status, body]).toEqual([200, { error: { message: expect.stringContaining(words) } }]);
  }
  const { log } = await site.follow('');
  await eventually(() => expect(JSON.stringify(log.lines)).toContain(words), 15_000);
});

test('an unknown token gets the ordinary 404', async () => {
  const { ask } = await endpoint();
  const seen = ({ status, text, headers: { date: _, ...headers } }) => ({ status, text, headers });
  const ordinary = seen(await ask('/nothing'));
  expect(ordinary.status).toBe(404);
  for (const path of ['', '0', 'secret-toke', 'SECRET-TOKEN', 'other/sip008', 'secret-token/more', '%00']) {
    expect(seen(await ask(`/key/${path}`)), path).toEqual(ordinary);
  }
  expect((await ask('/key/secret-token', { method: 'DELETE' })).status).toBe(404);
});

test.each(FORMS)('our client follows /key/TOKEN%s to another host, port and password', async (form) => {
  const [old, target] = [await numberedServer(2), await witness()];
  const site = await endpoint({ port: old.port, prefix: '\x16\x03\xa8' });
  const client = await site.follow(form);
  expect(await serversUsed(client, target)).toEqual([2]);

  const moved = (await startServer([WRONG_KEY], { listen: '127.0.0.9:0' })).address('ss');
  await site.store.updateSettings(() => ({ host: moved.host }));
  await site.change({ port: moved.port, password: WRONG_KEY.password });
  await eventually(async () => expect(await serversUsed(client, target)).toEqual([1]), 15_000);
});

test.each(FORMS)("/key/TOKEN%s carries the key's shape", async (form) => {
  const [tap, target] = [await wireTap(await numberedServer(2)), await witness()];
  const site = await endpoint({ port: tap.port, shape: 'constant:8mbit' });
  if (form === '') expect((await site.get()).text).toMatch(/^ss:\/\/[\w-]+@[\d.:]+\/\?shape=constant%3A8mbit$/);
  expect(await serversUsed(await site.follow(form), target, 3)).toEqual([2, 2, 2]);
  await eventually(() => expect([tap.links.length, endsOnCell(tap.links[0].up)]).toEqual([1, true]), 15_000);
});

test('a fetched document cannot name a file as its shape', async () => {
  const text = JSON.stringify({ servers: [{ server: 'a.test', server_port: 1, ...KEY, shape: './shape.yaml' }] });
  const trust = { allows: { streamCiphers: false, plugins: [] }, isFetched: true };
  await expect(readAccessKey(text, { name: 'key', folder: '' }, trust)).rejects.toThrow('is not mux, pad');
});

test('a public port that cannot be opened is explained as any other is', async () => {
  const { store, origin } = await endpoint();
  const log = memoryLog();
  const certificate = await openCertificate({ hosts: [], fallback: pems, folder: tempFolder(), log });
  const listen = { host: '127.0.0.1', port: Number(new URL(origin).port) };
  await expect(openPublic({ listen, certificate, operator: offlineOperator(store, log) })).rejects.toThrow(
    `--invites: cannot listen on 127.0.0.1:${listen.port}: another program uses that port`,
  );
});
