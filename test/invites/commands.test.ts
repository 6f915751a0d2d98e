import { createServer } from 'node:https';
import { expect, test } from 'vitest';
import { certSha256 } from '../../src/carriers/tls/live-certificate.ts';
import { readInvitation, redeemInvite } from '../../src/operator/invites/redeem.ts';
import { connect, expectEcho, serve, stop, winnow } from '../helpers/cli.ts';
import { listening } from '../helpers/net.ts';
import { certificate } from '../helpers/tls.ts';

const CODE = '12345678';
const NO_CHAFF = { count: 0, meanMs: 1 };

async function mockServer() {
  const [{ pems, cert }, requests] = [certificate(), []];
  const server = createServer(pems, async (request, response) => {
    const body = Buffer.concat(await request.toArray()).toString();
    requests.push({ isChaff: 'x-chaff' in request.headers, body });
    response.end(JSON.stringify({ accessUrl: 'ss://key' }));
  });
  const url = `https://127.0.0.1:${(await listening(server)).port}`;
  return { url, cert, requests, pin: certSha256(pems.cert.toString()) };
}

test('an invite from the command line becomes a key that relays', { timeout: 120_000 }, async () => {
  const server = await serve(['--allow-private', '--host', '127.0.0.1', '--invites', '127.0.0.1:0']);
  const invite = async (...words) =>
    JSON.parse((await winnow(['invite', ...words, '--data', server.data, '--json'])).stdout);
  const { link, uuid, code, server: url, pin } = await invite('--name', 'Tablet', '--limit', '5GB');
  const { stdout } = await winnow(['redeem', link]);
  const [proxy, again] = await Promise.all([
    connect(stdout.trim()),
    winnow(['redeem', code, '--server', url, '--pin', pin]),
  ]);
  await expectEcho(proxy.address);
  expect(again).toMatchObject({ status: 1, stdout: '', stderr: expect.stringContaining('has been used') });

  await stop(server);
  expect(await invite('list')).toMatchObject([{ uuid, name: 'Tablet', state: 'claimed', keyId: '1' }]);
  expect(await invite('expire', (await invite()).uuid)).toMatchObject({ state: 'expired' });
});

test('a code is sent only to a server that the pin or the roots vouch for', async () => {
  const { url, cert, requests } = await mockServer();
  for (const pin of [undefined, 'AB'.repeat(32)]) {
    const attempt = redeemInvite(readInvitation(CODE, { server: url, pin }), NO_CHAFF, () => {});
    await expect(attempt).rejects.toThrow('the code was not sent');
  }
  expect(requests).toEqual([]);
  const trusting = await winnow(['redeem', CODE, '--server', url, '--json'], { env: { NODE_EXTRA_CA_CERTS: cert } });
  expect(JSON.parse(trusting.stdout)).toEqual({ accessUrl: 'ss://key' });
});

test('decoys hold no code, and their sizes come from the range of a real request', async () => {
  const { url, pin, requests } = await mockServer();
  const keys = [];
  const invitation = readInvitation(CODE, { server: url, pin: pin.toLowerCase() });
  await redeemInvite(invitation, { count: 9, meanMs: 1 }, (key) => keys.push(key));
  expect(keys).toEqual(['ss://key']);
  expect(requests.filter(({ isChaff }) => isChaff)).toHaveLength(9);
  for (const { isChaff, body } of requests) {
    expect(JSON.parse(body).code).toBe(isChaff ? undefined : CODE);
    const bytes = body.length + (isChaff ? 'x-chaff: 1\r\n'.length : 0);
    expect(bytes >= 1400 && bytes < 2700).toBe(true);
  }
});

test.each([
  [CODE, {}, 'needs --server'],
  [CODE, { server: 'http://localhost' }, 'only by HTTPS'],
  ['1234567', { server: 'localhost' }, 'a code has 8 digits'],
  ['https://localhost/invite', {}, "not an invite's link"],
  [`https://localhost/invite#code=${CODE}&pin=`, {}, 'a pin has 64'],
  [`https://localhost/invite#code=${CODE}&pin=${'A'.repeat(64)}`, { pin: 'B'.repeat(64) }, '--pin differs'],
])('%s with %j is refused', (text, flags, message) => {
  expect(() => readInvitation(text, flags)).toThrow(message);
});
