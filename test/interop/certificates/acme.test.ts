// Pebble really fetches each challenge here. It finds the names in the namespace's hosts file.
import { X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { certSha256, openCertificate } from '../../../src/carriers/tls/live-certificate.ts';
import { makeSelfSigned } from '../../../src/carriers/tls/self-signed.ts';
import { adminClient } from '../../helpers/admin.ts';
import { connect, expectEcho, serve } from '../../helpers/cli.ts';
import { movableDate } from '../../helpers/clock.ts';
import { start } from '../../helpers/engine.ts';
import { startChain } from '../../helpers/hops.ts';
import { eventually, listening, memoryLog, tcpClient, tempFolder } from '../../helpers/net.ts';
import { authority, PROXY } from '../../helpers/socks.ts';
import { findProgram, nextAddress, startListener, TARGET } from '../../peers/process.ts';

const PATIENCE_MS = 30_000;
const fallback = await makeSelfSigned(['127.0.0.1']);
const [api, management, challenges] = [nextAddress(), nextAddress(), nextAddress()];
let acme = {};
let root = '';

const get = (url, options) =>
  new Promise((resolve, reject) => {
    https
      .get(url, { agent: false, ...options }, (reply) => resolve(reply.toArray().then((all) => all.join(''))))
      .on('error', reject);
  });

beforeAll(async () => {
  const prepare = (folder) => {
    const [certificate, privateKey, config] = ['cert.pem', 'key.pem', 'pebble.json'].map((name) => join(folder, name));
    const addresses = {
      listenAddress: `127.0.0.1:${api.port}`,
      managementListenAddress: `127.0.0.1:${management.port}`,
    };
    writeFileSync(certificate, fallback.cert);
    writeFileSync(privateKey, fallback.key);
    writeFileSync(
      config,
      JSON.stringify({ pebble: { ...addresses, certificate, privateKey, httpPort: challenges.port } }),
    );
    acme = { directory: `https://127.0.0.1:${api.port}/dir`, ca: certificate, email: 'ann@target.test' };
    const settings = ['VA_ALWAYS_VALID=0', 'VA_NOSLEEP=1', 'WFE_NONCEREJECT=15', 'AUTHZREUSE=100'];
    return [...settings.map((setting) => `PEBBLE_${setting}`), findProgram('pebble'), '-strict', '-config', config];
  };
  const pebble = await startListener('env', api, prepare, ['tcp']);
  root = await eventually(
    () => get(`https://127.0.0.1:${management.port}/roots/0`, { ca: fallback.cert }),
    PATIENCE_MS,
  );
  return pebble.stop;
});

async function open(hosts, folder, listen = { host: '::', port: challenges.port }) {
  const [log, changes] = [memoryLog(), []];
  const live = await openCertificate({ acme: { ...acme, listen }, hosts, fallback, folder, log });
  onTestFinished(() => live.close());
  live.onChange(() => changes.push(live.current));
  const changed = (count) =>
    eventually(() => expect(changes, JSON.stringify(log.lines)).toHaveLength(count), PATIENCE_MS);
  return { live, log, changed };
}

const savedFiles = (folder) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith('.pem'))
    .sort()
    .map((name) => join(folder, name));

test('a certificate is ordered, kept over a restart and renewed before it ends', async () => {
  const [folder, hosts] = [tempFolder(), [TARGET.name, TARGET.ipv4]];
  const first = await open(hosts, folder);
  expect(first.live).toMatchObject({ current: fallback, isTrusted: false });
  await first.changed(1);
  const { current, isTrusted } = first.live;
  expect(isTrusted).toBe(true);
  const { port } = await listening(
    https.createServer(current, (_, response) => response.end('hello')),
    TARGET.ipv4,
  );
  for (const host of hosts) expect(await get(`https://${host}:${port}/`, { ca: root })).toBe('hello');
  await expect(tcpClient(challenges)).rejects.toThrow('ECONNREFUSED');
  const files = savedFiles(folder);
  expect(files.map((file) => statSync(file).mode & 0o777)).toEqual([0o600, 0o600]);
  const account = readFileSync(files[0], 'utf8');
  first.live.close();

  const second = await open(hosts, folder);
  expect(second.live).toMatchObject({ current, isTrusted: true });
  expect(second.log.lines.map(({ message }) => message)).toEqual(['using a certificate']);
  const { validFrom, validTo } = new X509Certificate(current.cert);
  movableDate()(0.7 * (Date.parse(validTo) - Date.parse(validFrom)));
  await second.changed(1);
  const renewed = second.live.current;
  expect(second.live.isTrusted).toBe(true);
  expect(certSha256(renewed.cert)).not.toBe(certSha256(current.cert));
  expect(files.map((file) => readFileSync(file, 'utf8'))).toEqual([account, renewed.key + renewed.cert]);
});

test('a challenge that does not reach us fails with the reason, and a later try succeeds', async () => {
  const listen = { host: '127.0.0.1', port: challenges.port };
  const { live, log, changed } = await open(['second.test'], tempFolder(), listen);
  const failure = expect.objectContaining({ level: 'error', cause: expect.stringContaining('connection refused') });
  await eventually(() => expect(log.lines).toContainEqual(failure), PATIENCE_MS);
  expect(live).toMatchObject({ current: fallback, isTrusted: false });

  listen.host = '::';
  movableDate()(60_000);
  await changed(1);
  expect(live.isTrusted).toBe(true);
});

test('serve --acme hands out a dynamic key that connect verifies and follows', async () => {
  const flags = [
    '--acme',
    '--acme-directory',
    acme.directory,
    '--acme-ca',
    acme.ca,
    '--acme-listen',
    `:${challenges.port}`,
  ];
  const server = await serve([...flags, '--host', TARGET.name, '--invites', `${TARGET.ipv4}:0`, '--allow-private'], {
    listen: `${TARGET.ipv4}:0`,
  });
  const dynamicUrl = await eventually(async () => {
    const [key] = (await adminClient(server).get('/api/keys')).body.keys;
    expect(key.dynamicUrl, server.stderr).toMatch(/^ssconf:\/\/target.test:\d+\/key\//);
    return key.dynamicUrl;
  }, PATIENCE_MS);
  const roots = join(tempFolder(), 'roots.pem');
  writeFileSync(roots, root);
  await expectEcho((await connect(dynamicUrl, { env: { NODE_EXTRA_CA_CERTS: roots } })).address);
});

test('TLS carriers share one order, which a reload keeps', async () => {
  const wanted = { ...acme, hosts: [TARGET.name], listen: `:${challenges.port}` };
  const inbound = { ...PROXY, allowPrivate: true, carriers: [{ type: 'tls', acme: wanted }] };
  const server = await start({ inbounds: { one: inbound, two: inbound } }, { stateFolder: tempFolder() });
  const count = (text) => server.log.lines.filter(({ message }) => message === text).length;
  const changed = { ...inbound, handshakeTimeout: '61s' };
  await eventually(() => expect(count('ordering a certificate')).toBe(1));
  await server.reload({ inbounds: { one: changed, two: changed } });
  await eventually(() => expect(count('using a certificate'), JSON.stringify(server.log.lines)).toBe(1), PATIENCE_MS);
  for (const name of ['one', 'two']) {
    const carriers = [{ type: 'tls', serverName: TARGET.name, caText: root }];
    await expectEcho((await startChain([{ type: 'socks5', server: authority(server.address(name)), carriers }])).proxy);
  }
  expect(count('ordering a certificate')).toBe(1);
});
