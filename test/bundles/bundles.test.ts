import { generateKeyPairSync } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { deflateSync, inflateSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { signBundle, verifyBundle } from '../../src/crypto/bundle.ts';
import { parsePublicKey, publicKeyText, writePackage } from '../../src/crypto/signed-package.ts';
import { formatAddress } from '../../src/net/address.ts';
import { formatLink } from '../../src/protocols/shadowsocks/link.ts';
import { startCli, winnow } from '../helpers/cli.ts';
import { start } from '../helpers/engine.ts';
import { eventually, listening, tempFolder } from '../helpers/net.ts';
import { KEY, numberedServer, numberOf, serversUsed, witness } from '../helpers/outbounds.ts';
import { PROXY } from '../helpers/socks.ts';

const [ours, theirs] = [0, 1].map(() => generateKeyPairSync('rsa', { modulusLength: 2048 }));
const linkTo = ({ host, port }) => formatLink({ host, port, ...KEY });
const bundleOf = (serial, server, { privateKey } = ours) => signBundle({ serial, list: linkTo(server) }, privateKey);
const fieldsOf = (bytes) => JSON.parse(String(inflateSync(bytes)));

/** Serves `body`. Those who ask directly get `forged` instead, if there is one. */
async function mirror(body) {
  const server = http.createServer((request, response) => {
    const isDirect = numberOf(request.socket.remoteAddress) === 1;
    response.writeHead(site.status).end((isDirect && site.forged) || site.body);
  });
  const site = { url: `http://${formatAddress(await listening(server))}/list`, body, status: 200, forged: '' };
  return site;
}

async function follower({ url }, stateFolder?) {
  const signedBy = join(tempFolder(), 'list.pub');
  writeFileSync(signedBy, `\ufeff${publicKeyText(ours.publicKey)}\r\n`);
  const outbounds = { list: { type: 'dynamic', url, signedBy, refresh: '50ms' } };
  const engine = await start({ inbounds: { proxy: PROXY }, outbounds, default: 'list' }, { stateFolder });
  const logged = (pattern) => eventually(() => expect(JSON.stringify(engine.log.lines)).toMatch(pattern), 15_000);
  return { engine, proxy: engine.address('proxy'), logged };
}

test("a package from Psiphon's writer is read, packed or not, and ours has the same form", () => {
  const recorded = JSON.parse(readFileSync(new URL('psiphon-package.json', import.meta.url), 'utf8'));
  const { serial, list } = recorded;
  const [bytes, key] = [Buffer.from(recorded.package, 'base64'), parsePublicKey(recorded.publicKey)];
  expect([verifyBundle(bytes, key), verifyBundle(inflateSync(bytes), key)]).toEqual(Array(2).fill({ serial, list }));
  const own = fieldsOf(signBundle({ serial, list }, ours.privateKey));
  expect([Object.keys(own), own.data]).toEqual([Object.keys(fieldsOf(bytes)), fieldsOf(bytes).data]);
});

test("any list comes back, and needs no escape that Psiphon's streaming reader lacks", () => {
  const bundles = fc.record({ serial: fc.nat(), list: fc.string({ unit: 'binary' }) });
  const property = fc.property(bundles, (bundle) => {
    const bytes = signBundle(bundle, ours.privateKey);
    expect(verifyBundle(bytes, ours.publicKey)).toEqual(bundle);
    expect(String(inflateSync(bytes))).not.toMatch(/\\[^n]/);
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});

const good = signBundle({ serial: 1, list: 'list' }, ours.privateKey);
const foreign = signBundle({ serial: 1, list: 'list' }, theirs.privateKey);
const changed = (fields) => deflateSync(JSON.stringify({ ...fieldsOf(good), ...fields }));

test.each([
  ['a raised serial', changed({ data: fieldsOf(good).data.replace('\n1\n', '\n9\n') }), /signature is wrong/],
  ['another key', foreign, /another key/],
  ["another key's signature", changed({ signature: fieldsOf(foreign).signature }), /signature is wrong/],
  ['no signature', changed({ signature: '' }), /signature is wrong/],
  ['its end missing', good.subarray(0, -9), /damaged/],
  ['no bytes', Buffer.alloc(0), /not a signed package/],
  ['null', deflateSync('null'), /not a signed package/],
  ['too much inside', deflateSync(Buffer.alloc(2 << 20, ' ')), /more than 1 MiB/],
  ['other data', writePackage('00ff', ours.privateKey), /no server list/],
])('a package with %s is refused', (_, bytes, cause) => {
  expect(() => verifyBundle(bytes, ours.publicKey)).toThrow(cause);
});

test('an outbound follows newer lists only, across a restart and a change of mirror', async () => {
  const [first, second, target] = [await numberedServer(2), await numberedServer(3), await witness()];
  const [site, folder] = [await mirror(bundleOf(1, first)), tempFolder()];
  const client = await follower(site, folder);
  await client.logged(/fetched a signed list/);
  expect(await serversUsed(client, target)).toEqual([2]);
  site.body = bundleOf(5, second);
  await client.logged(/"serial":5/);
  for (const [body, cause] of [
    [bundleOf(1, first), /older than 5/],
    [bundleOf(5, first), /another list has had the serial 5/],
    [bundleOf(6, first, theirs), /another key/],
    [linkTo(first), /not a signed package/],
    [signBundle({ serial: 9, list: '<html>' }, ours.privateKey), /no access key/],
  ]) {
    site.body = body;
    await client.logged(cause);
    expect(await serversUsed(client, target)).toEqual([3]);
  }
  await client.engine.stop();

  const other = await mirror(bundleOf(4, first));
  const restarted = await follower(other, folder);
  await restarted.logged(/older than 5/);
  expect(await serversUsed(restarted, target)).toEqual([3]);
  await restarted.engine.stop();

  // The serial does not depend on the saved list.
  for (const name of readdirSync(join(folder, 'keys'))) if (name.endsWith('.txt')) rmSync(join(folder, 'keys', name));
  const bare = await follower(other, folder);
  await bare.logged(/older than 5/);
  await expect(serversUsed(bare, target)).rejects.toThrow();
  other.body = bundleOf(6, first);
  await bare.logged(/"serial":6/);
  expect(await serversUsed(bare, target)).toEqual([2]);
  await bare.engine.stop();
});

test("a mirror's own words are not shown, and a forged answer is asked for again through the tunnel", async () => {
  const site = Object.assign(await mirror('error: {message: Call us}'), { status: 402 });
  const client = await follower(site);
  await client.logged(/mirror answered with status 402/);
  expect(JSON.stringify(client.engine.log.lines)).not.toContain('Call us');
  Object.assign(site, { status: 200, body: bundleOf(1, await numberedServer(2)) });
  await client.logged(/"serial":1/);
  Object.assign(site, { body: bundleOf(2, await numberedServer(3)), forged: '<html>Blocked</html>' });
  await client.logged(/"serial":2/);
});

test('keygen, sign, verify and connect', { timeout: 120_000 }, async () => {
  const at = join.bind(null, tempFolder());
  const list = `${linkTo(await numberedServer(2))}\n`;
  expect((await winnow(['bundle', 'keygen', at('a')])).status).toBe(0);
  expect(statSync(at('a.key')).mode & 0o777).toBe(0o600);
  const sign = (input, ...more) =>
    winnow(['bundle', 'sign', '-', '--key', at('a.key'), '--out', at('out'), ...more], { input });
  expect((await sign(list, '--serial', '7')).status).toBe(0);
  const signed = readFileSync(at('out'));
  const [verified, ...refused] = await Promise.all([
    winnow(['bundle', 'verify', at('out'), '--signed-by', at('a.pub'), '--json']),
    winnow(['bundle', 'keygen', at('a')]),
    sign(list, '--serial', '7'),
    sign('hello'),
  ]);
  expect(JSON.parse(verified.stdout)).toEqual({ serial: 7, list });
  expect(refused.map(({ status }) => status)).toEqual([2, 2, 2]);
  expect(refused.map(({ stderr }) => stderr).join('')).toMatch(/a.key exists.*only a higher one.*no access key/s);
  expect(readFileSync(at('out'))).toEqual(signed);

  const flags = ['--signed-by', at('a.pub'), '--data', at('data'), '--listen', '127.0.0.1:0'];
  const run = await startCli(['connect', (await mirror(signed)).url, ...flags]);
  await run.until(() => /fetched a signed list/.test(run.stderr));
  expect(await serversUsed({ proxy: run.address }, await witness())).toEqual([2]);
  expect(run.stderr).toMatch(/not HTTPS/);
});
