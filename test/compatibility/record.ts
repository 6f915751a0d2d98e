// `npm run record:stored`: has this version write every kind of file that it keeps, as a new set under stored/.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readVersion } from '../../src/base/version.ts';
import { openStore } from '../../src/operator/store/open.ts';
import { METHODS } from '../../src/protocols/shadowsocks/methods.ts';
import { adminClient } from '../helpers/admin.ts';
import { startCli, stop } from '../helpers/cli.ts';
import { eventually, listening, memoryLog, tcpClient, tcpEcho, tempFolder } from '../helpers/net.ts';
import { startPostgres } from '../helpers/postgres.ts';
import { firstFlight } from '../helpers/shadowsocks.ts';
import { certificate } from '../helpers/tls.ts';
import {
  addressOf,
  askPublic,
  carries,
  digestOf,
  echoes,
  fakeAddressOf,
  hostKeyOf,
  keysAddress,
  PASSPHRASE,
  pinOf,
  portraitOf,
  runStored,
  STORED,
  serveStored,
  succeed,
  travelTo,
} from './stored.ts';

/** Long past, so that a test which forgets the calendar fails at once. */
const MADE_AT = Date.parse('2025-01-15T12:00:00Z');
const PROVIDER = { method: 'aes-256-gcm', password: 'test-only-provider' };
const listen = '127.0.0.1:0';

const TERMS = [
  ['--limit', '50GB'],
  ['--limit', '50GB/month:10'],
  ['--limit', '50GB/total'],
  ['--expires', '30d'],
  ['--speed', '100mbit', '--addresses', '3'],
  ['--shape', 'pad'],
];

function passwordOf({ name, edition, keyBytes }, index) {
  return edition === 2022 ? Buffer.alloc(keyBytes, `test-only-${index}-`).toString('base64') : `test-only-${name}`;
}

async function recordServer(folder, env) {
  const data = join(folder, 'server');
  const command = async (...words) => JSON.parse(await succeed([...words, '--data', data, '--json'], env));
  const server = await serveStored(data, env, ['--host', '127.0.0.1', '--password', 'test-only-first']);
  const served = METHODS.map((method, index) => ({ method: method.name, password: passwordOf(method, index) }));
  for (const [index, { method, password }] of served.entries()) {
    await command('key', 'add', `Ключ ${index}`, '--method', method, '--password', password, ...(TERMS[index] ?? []));
    expect(await carries(server, { method, password })).toBe(true);
  }
  // Disabled, or the server would need that very port.
  await command(
    'key',
    'add',
    '--id',
    'off',
    '--password',
    'test-only-off',
    '--port',
    '28388',
    '--prefix-hex',
    '160301',
  );
  await command('key', 'set', 'off', '--disable', '--reset-usage');
  await command('block', 'add', '25', '6881-6889', 'blocked.test', '203.0.113.0/24');
  await command('invite', 'sms', '--webhook', 'https://127.0.0.1:1/test-only');
  const { apiKey } = await command('invite', 'api-key', 'add', 'Helper');
  const { link } = await command('invite', 'new', '--name', 'Open', '--limit', '1GB');
  const { code: claimedInvite } = await command('invite', 'new', '--name', 'Claimed');
  expect((await askPublic(server, '/api/verify', { method: 'POST', body: { code: claimedInvite } })).status).toBe(200);
  expect((await adminClient(server).put('/name', { name: 'Stored' })).status).toBe(204);

  const flight = firstFlight(
    served.find(({ method }) => method === 'aes-256-gcm'),
    await tcpEcho(),
  );
  const peer = await tcpClient(keysAddress(server));
  peer.write(flight);
  await peer.read(1);
  peer.socket.destroy();
  await stop(server);

  await succeed(['backup', join(folder, 'plain.backup'), '--data', data], env);
  await succeed(['backup', join(folder, 'encrypted.backup'), '--data', data], {
    ...env,
    WINNOW_PASSPHRASE: PASSPHRASE,
  });
  const again = await serveStored(data, env);
  const portrait = await portraitOf(again);
  await stop(again);
  const store = await openStore({ folder: data, log: memoryLog() });
  const { token } = await store.key('0');
  await store.close();
  const openInvite = /code=([\w-]+)/.exec(link)[1];
  return { served, token, apiKey, openInvite, claimedInvite, flight: flight.toString('base64'), portrait };
}

async function recordFleet(folder, env) {
  const { url } = await startPostgres();
  await succeed(['restore', join(folder, 'plain.backup'), '--database', url, '--data', tempFolder()], env);
  const node = await serveStored(join(folder, 'node'), env, ['--database', url, '--host', '127.0.0.1']);
  await stop(node);
  const dump = execFileSync('pg_dump', ['--no-owner', '--inserts', url], { encoding: 'utf8' });
  // Less the lines that only psql reads.
  fs.writeFileSync(join(folder, 'postgres.sql'), dump.replace(/^\\.*\n/gm, ''));
}

function clientConfig(origin) {
  // biome-ignore lint/suspicious/noTemplateCurlyInString: a config's variables
  const [target, rewrite] = ['${TARGET}', '${SERVER}'];
  const tunnel = { type: 'tunnel', listen, network: 'tcp', target };
  return {
    inbounds: {
      key: tunnel,
      bundle: tunnel,
      listed: tunnel,
      spent: { ...tunnel, limits: { data: '5kB' } },
      names: { type: 'dns', listen, network: 'udp', fake: true, servers: [{ url: '127.0.0.1', via: 'block' }] },
      tls: { ...tunnel, carriers: [{ type: 'tls', selfSigned: true }] },
      ssh: { type: 'ssh', listen, users: [{ name: 'test', password: 'test-only' }] },
    },
    outbounds: {
      moved: { type: 'direct', rewrite },
      key: { type: 'dynamic', url: `${origin}/key`, refresh: '20d', via: 'moved' },
      bundle: { type: 'dynamic', url: `${origin}/list.bundle`, refresh: '20d', signedBy: 'signer.pub', via: 'moved' },
    },
    lists: { loopback: { url: `${origin}/list`, refresh: '20d', via: 'moved' } },
    rules: [
      { inbound: ['key'], use: 'key' },
      { inbound: ['bundle'], use: 'bundle' },
      { list: ['loopback'], use: 'direct' },
    ],
    default: 'block',
  };
}

async function recordClient(folder, shift) {
  const { cert, key } = certificate();
  const env = { ...shift, NODE_EXTRA_CA_CERTS: cert };
  const [links, signer, bundle] = [join(tempFolder(), 'links'), join(folder, 'signer'), join(folder, 'list.bundle')];
  fs.writeFileSync(links, `ss://${PROVIDER.method}:${PROVIDER.password}@127.0.0.1:8388\n`);
  await succeed(['bundle', 'keygen', signer], env);
  await succeed(['bundle', 'sign', links, '--key', `${signer}.key`, '--out', bundle, '--serial', '7'], env);
  await succeed(['ca', 'make', join(folder, 'authority')], env);

  const documents = {
    '/key': fs.readFileSync(links),
    '/list.bundle': fs.readFileSync(bundle),
    '/list': '127.0.0.1/32\n',
  };
  const mirror = 'https://127.0.0.1:1/test-only';
  const host = await listening(
    https.createServer({ cert: fs.readFileSync(cert), key: fs.readFileSync(key) }, (request, response) =>
      response.setHeader('Link', `<${mirror}>; rel=duplicate`).end(documents[request.url]),
    ),
  );
  const origin = `https://127.0.0.1:${host.port}`;
  const data = join(folder, 'client');
  const holds = (name, count) => eventually(() => expect(fs.readdirSync(join(data, name))).toHaveLength(count));

  const connect = await startCli(['connect', `${origin}/key`, '--data', data, '--listen', listen], { env });
  await holds('keys', 2);
  await stop(connect);

  fs.writeFileSync(join(folder, 'config.json'), `${JSON.stringify(clientConfig(origin), null, 2)}\n`);
  const run = await runStored(folder, env, host);
  await holds('keys', 4);
  await holds('lists', 1);
  expect(await echoes(addressOf(run, 'spent'))).toBe(true);
  await fakeAddressOf(run, 'first.test');
  const facts = {
    fakeAddress: await fakeAddressOf(run, 'second.test'),
    pin: await pinOf(run),
    hostKey: hostKeyOf(run),
  };
  await stop(run);
  return { ...facts, provider: PROVIDER, keyUrl: `${origin}/key`, mirror };
}

test('record', { timeout: 600_000 }, async () => {
  const set = join(STORED, readVersion());
  if (fs.existsSync(set)) throw new Error(`${set} exists, and a set is never made again: raise the version first`);
  const [folder, env] = [tempFolder(), travelTo(MADE_AT)];
  const facts = { madeAt: MADE_AT, ...(await recordClient(folder, env)), ...(await recordServer(folder, env)) };
  await recordFleet(folder, env);
  fs.writeFileSync(join(folder, 'facts.json'), `${JSON.stringify(facts, null, 2)}\n`);
  fs.cpSync(folder, set, { recursive: true, filter: (path) => !fs.statSync(path).isSocket() });
  console.log(`Add to SETS in test/compatibility/stored.ts: '${readVersion()}': '${digestOf(set)}'`);
});
