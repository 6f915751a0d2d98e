import { randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { expect, test } from 'vitest';
import { DAY_MS } from '../../src/operator/model.ts';
import { parseLink } from '../../src/protocols/shadowsocks/link.ts';
import { listening } from '../helpers/net.ts';
import { newInvite } from '../helpers/store.ts';
import { endpoint, longCode } from './endpoint.ts';

const refused = (status, errorCode) => ({
  status,
  body: { error: expect.any(String), errorCode, error_code: errorCode },
});

test('an invite is issued, kept only as hashes, and redeemed for a key with its terms', async () => {
  const { admin, issue, verify, store, url, pin, log } = await endpoint();
  const expiresAt = Date.now() + 30 * DAY_MS;
  const issued = await issue({ name: 'Tablet', dataLimit: { bytes: 5 }, speed: '1mbit', keyExpiresAt: expiresAt });
  const { uuid, code } = issued;
  expect(code).toMatch(/^\d{8}$/);
  expect(longCode(issued)).toMatch(/^[a-z0-9]{16}$/);
  expect(issued.link).toBe(`${url}/invite#code=${longCode(issued)}&pin=${pin}`);
  expect(issued.expiresAt).toMatch(/ UTC$/);
  expect(Date.parse(issued.expiresAt)).toBe(issued.expiresAtTimestamp * 1000);
  expect(issued.longExpiresAtTimestamp - issued.expiresAtTimestamp).toBe(24 * 3600 - 15 * 60);
  expect(Buffer.from(issued.padding, 'base64').length).toBeGreaterThanOrEqual(1024);
  expect((await admin('checkcodestatus', { uuid })).body.claimed).toBe(false);

  const { body } = await verify(` ${code.slice(0, 4)}-${code.slice(4)}`);
  expect(Object.keys(body)).toEqual(['accessUrl', 'padding']);
  const [key] = (await store.keys()).keys;
  expect(key).toMatchObject({ name: 'Tablet', dataLimit: { bytes: 5, period: 'rolling' }, speed: '1mbit', expiresAt });
  expect(parseLink(body.accessUrl)).toMatchObject({ port: 8388, password: key.password });
  expect(await verify(longCode(issued))).toMatchObject(refused(400, 'code_invalid'));
  expect((await admin('checkcodestatus', { uuid })).body.claimed).toBe(true);
  expect((await admin('expirecode', { uuid })).status).toBe(400);
  expect((await admin('invites')).body).toMatchObject({
    total: 1,
    invites: [{ uuid, state: 'claimed', keyId: key.id }],
  });
  const kept = JSON.stringify([await store.dump(), log]);
  for (const secret of [`"${code}"`, longCode(issued)]) expect(kept).not.toContain(secret);
});

test('with a trusted certificate, the link has no pin and the key is dynamic', async () => {
  const { issue, verify, store, url } = await endpoint({ isTrusted: true });
  const issued = await issue();
  expect(issued.link).not.toContain('pin');
  const { accessUrl } = (await verify(longCode(issued))).body;
  expect(accessUrl).toBe(`${url.replace('https', 'ssconf')}/key/${(await store.keys()).keys[0].token}`);
});

test('a dynamic key that Outline cannot use, or would use unshaped, comes as a plain link too', async () => {
  const { issue, verify } = await endpoint({ isTrusted: true });
  expect((await verify(longCode(await issue()))).body.staticUrl).toBeUndefined();
  for (const terms of [
    { method: '2022-blake3-aes-256-gcm' },
    { method: 'xchacha20-ietf-poly1305' },
    { shape: 'pad' },
  ]) {
    const { accessUrl, staticUrl = '' } = (await verify(longCode(await issue(terms)))).body;
    expect(accessUrl).toMatch(/^ssconf:/);
    expect(parseLink(staticUrl)).toMatchObject(terms);
  }
});

test('refusals have their codes, and a batch fails item by item', async () => {
  const { admin, issue, verify, post, store } = await endpoint();
  const uuid = randomUUID();
  await store.addInvite(newInvite('old'));
  const issued = await issue({ uuid });
  expect(await store.invite('old')).toBeUndefined();
  expect(await admin('issue', { uuid: uuid.toUpperCase() })).toMatchObject(refused(409, 'uuid_already_exists'));
  const bad = [{ testType: 'likely' }, { speed: 'fast' }, { keyExpiresAt: 5 }, [], { padding: 'a'.repeat(64_000) }];
  for (const body of bad) expect(await admin('issue', body)).toMatchObject(refused(400, 'unparsable_request'));
  for (const path of ['checkcodestatus', 'expirecode']) {
    expect(await admin(path, { uuid: randomUUID() })).toMatchObject(refused(404, 'code_not_found'));
  }

  const batch = await admin('batch-issue', { codes: [{}, { uuid }, { phone: '12' }] });
  expect(batch).toMatchObject(refused(409, 'uuid_already_exists'));
  expect(batch.body.codes.map((each) => each.errorCode)).toEqual([
    undefined,
    'uuid_already_exists',
    'phone_number_invalid',
  ]);
  expect((await admin('batch-issue', { codes: Array(11).fill({}) })).status).toBe(400);
  expect((await admin('invites?limit=1')).body).toMatchObject({ total: 2, invites: [{ state: 'open' }] });

  const { body: ended } = await admin('expirecode', { uuid });
  expect(ended.longExpiresAtTimestamp).toBeLessThanOrEqual(Date.now() / 1000);
  for (const reply of await Promise.all([verify(issued.code), verify(longCode(issued))])) {
    expect(reply).toMatchObject(refused(400, 'code_expired'));
  }
  const { code } = batch.body.codes[0];
  const bodies = ['{', 'null', {}, { code: 1 }, { code, more: 1 }, { code, padding: 'a'.repeat(64_000) }];
  for (const reply of await Promise.all(bodies.map((body) => post('verify', body)))) {
    expect(reply).toMatchObject(refused(400, 'unparsable_request'));
  }
  expect((await verify(code)).status).toBe(200);
});

test('an API key issues and follows its own invites, within a quota, until it is revoked', async () => {
  const { admin, issue, post, store } = await endpoint();
  const { id, apiKey } = (await admin('api-keys', { name: 'Bot' })).body;
  const call = (path, body, key = apiKey) => post(path, body, { 'X-API-Key': key });
  expect(JSON.stringify(await store.dump())).not.toContain(apiKey);
  expect((await admin('api-keys')).body).toEqual({ apiKeys: [{ id, name: 'Bot', createdAt: expect.any(Number) }] });

  const { uuid } = (await post('issue', { name: 'Phone' }, { 'X-API-Key': apiKey, 'Transfer-Encoding': 'chunked' }))
    .body;
  expect((await call('expirecode', { uuid })).status).toBe(200);
  const others = await issue();
  for (const path of ['checkcodestatus', 'expirecode']) {
    expect(await call(path, { uuid: others.uuid })).toMatchObject(refused(401, 'code_user_unauthorized'));
  }
  expect((await call('api-keys', { name: 'More' })).status).toBe(404);
  expect((await call('issue', { port: 8388 })).body.error).toContain('only the operator');
  expect((await call('issue', {}, 'wrong')).status).toBe(401);
  expect((await post('issue', {})).status).toBe(404);

  for (let batch = 0; batch < 12; batch++) await call('batch-issue', { codes: Array(10).fill({}) });
  expect(await call('issue', {})).toMatchObject(refused(429, 'quota_exceeded'));
  expect((await store.invites({})).total).toBe(121);
  expect((await admin(`api-keys/${id}`, undefined, 'DELETE')).status).toBe(204);
  expect((await call('checkcodestatus', { uuid })).status).toBe(401);
});

test('a link goes by SMS through a webhook or a Twilio-style gateway, and ends if that fails', async () => {
  const { admin, issue, store } = await endpoint();
  const received = [];
  const gateway = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray()).toString();
    received.push({ path: request.url, authorization: request.headers.authorization, body });
    response.writeHead(request.url === '/broken' ? 500 : 201).end('{}');
  });
  const url = `http://127.0.0.1:${(await listening(gateway)).port}`;
  const use = (sms) => store.updateSettings(() => ({ sms }));
  const [phone, to] = ['+1 (202) 555-0123', '+12025550123'];
  expect(await admin('issue', { phone })).toMatchObject(refused(400, 'sms_failure'));

  await use({ type: 'webhook', url: `${url}/hook` });
  const generated = await issue({ phone, onlyGenerateSMS: true });
  expect(generated.generatedSMS).toContain(generated.link);
  expect(received).toEqual([]);
  const hooked = await issue({ phone });
  expect(JSON.parse(received[0].body)).toEqual({ to, text: expect.stringContaining(hooked.link) });

  await use({ type: 'twilio', url, account: 'AC1', token: 'secret', from: '+12025550100' });
  const sent = await issue({ phone });
  expect(received[1]).toMatchObject({
    path: '/2010-04-01/Accounts/AC1/Messages.json',
    authorization: `Basic ${btoa('AC1:secret')}`,
  });
  const form = Object.fromEntries(new URLSearchParams(received[1].body));
  expect(form).toEqual({ To: to, From: '+12025550100', Body: expect.stringContaining(sent.link) });

  await use({ type: 'webhook', url: `${url}/broken` });
  expect(await admin('issue', { phone })).toMatchObject(refused(400, 'sms_failure'));
  expect((await admin('invites')).body.invites.map(({ state }) => state)).toEqual(['expired', 'open', 'open', 'open']);
});
