import { randomInt, X509Certificate } from 'node:crypto';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { readOutlineFiles } from '../../src/operator/moving/outline-files.ts';
import { fromOutline } from '../../src/operator/moving/outline-state.ts';
import { isPortFree } from '../../src/operator/offline.ts';
import { expectEcho, serve, winnow } from '../helpers/cli.ts';
import { startClient } from '../helpers/engine.ts';
import { eventually, tempFolder, udpEcho } from '../helpers/net.ts';
import { socks5Associate } from '../helpers/socks.ts';
import { certificate } from '../helpers/tls.ts';

const PREFIX = 'Zm9vYmFyYmF6cXV4MTIzNA';
const FRESH = { serverId: 'fresh', name: 'fresh', apiPrefix: 'fresh', createdAt: 1 };
const SERVER = {
  serverId: '5f0c6c52-3f6b-4c0e-9a55-0d6f1f2f7a11',
  name: 'Дом',
  hostname: 'proxy.example.com',
  metricsEnabled: false,
  createdTimestampMs: 1_600_000_000_000,
  accessKeyDataLimit: { bytes: 5e9 },
  rollouts: [{ id: 'single-port', enabled: true }],
};
const keyOf = (id, more = {}) => ({ id, name: '', password: `qK3vYw8ZrT5mXc1LbN7dH${id}`, port: 8388, ...more });

/** An install folder as Outline leaves it. */
function install(accessKeys, { nextId = 0, server = {}, encode = (text) => text } = {}) {
  const [folder, { pems }] = [tempFolder(), certificate()];
  const state = join(folder, 'persisted-state');
  const pin = new X509Certificate(pems.cert).fingerprint256.replaceAll(':', '');
  mkdirSync(state);
  for (const [name, text] of Object.entries({
    '../access.txt': `certSha256:${pin}\napiUrl:https://old.example.com:4443/${PREFIX}\n`,
    'shadowbox_config.json': JSON.stringify({ accessKeys, nextId }, null, 1),
    'shadowbox_server_config.json': JSON.stringify({ ...SERVER, ...server }),
    'shadowbox-selfsigned.crt': String(pems.cert),
    'shadowbox-selfsigned.key': String(pems.key),
  }))
    writeFileSync(join(state, name), encode(text));
  return { folder, state, pin, ca: pems.cert };
}

const read = async (folder) => fromOutline(await readOutlineFiles(folder), FRESH);

test('every key relays through serve, and the Manager finds the server it knew', { timeout: 120_000 }, async () => {
  // The ports stand in Outline's files, so they cannot be 0. Below 32768, the system gives them to nobody meanwhile.
  const host = '127.0.0.1';
  const ports = new Set();
  while (ports.size < 2) {
    const port = randomInt(20_000, 30_000);
    if (await isPortFree(port)) ports.add(port);
  }
  const [usual, other] = ports;
  const keys = [
    keyOf('0', { port: usual, name: '<script>', encryptionMethod: 'chacha20-ietf-poly1305', metricsId: 'x' }),
    keyOf('3', { port: usual, encryptionMethod: 'aes-192-gcm', dataLimit: { bytes: 1e9 } }),
    keyOf('tv', { port: other }),
  ];
  const old = keyOf('4', { name: 'Old phone', encryptionMethod: 'aes-128-cfb' });
  const { folder, pin, ca } = install([...keys, old], { nextId: 9, server: { portForNewAccessKeys: usual } });
  const data = tempFolder();
  const imported = await winnow(['import', folder, '--data', data]);
  expect(imported).toMatchObject({ status: 0, stdout: expect.stringMatching(/3 of 4 keys.*--admin :4443/s) });
  expect(imported.stderr).toMatch(/key "4" \(Old phone\) is left out: .*aes-128-cfb/);
  expect(imported.stdout + imported.stderr).not.toMatch(new RegExp(`qK3v|${PREFIX}`));
  const again = await winnow(['import', install([keyOf('1')]).folder, '--data', data]);
  expect(again).toMatchObject({ status: 2, stderr: expect.stringMatching(/holds a server already/) });

  const server = await serve(['--allow-private', '--admin', '127.0.0.1:0'], { data, listen: host });
  for (const { port, password, encryptionMethod: method = 'chacha20-ietf-poly1305' } of keys) {
    const proxy = (await startClient({ host, port }, { method, password })).address('proxy');
    await expectEcho(proxy);
    const [app, echo] = [await socks5Associate(proxy), await udpEcho()];
    app.send('ping', echo);
    await eventually(() => expect(echo.inbox).toHaveLength(1), 15_000);
  }

  expect([server.certSha256, new URL(server.apiUrl).pathname]).toEqual([pin, `/${PREFIX}`]);
  const call = (path, method = 'GET') =>
    new Promise((resolve, reject) =>
      https
        .request(server.apiUrl + path, { method, ca }, resolve)
        .on('error', reject)
        .end(),
    ).then(json);
  const { hostname, rollouts: _, ...shown } = SERVER;
  expect(await call('/server')).toMatchObject({
    ...shown,
    hostnameForAccessKeys: hostname,
    portForNewAccessKeys: usual,
  });
  expect((await call('/access-keys')).accessKeys).toMatchObject(
    keys.map(({ encryptionMethod: _method, metricsId: _id, ...key }) => key),
  );
  expect(await call('/access-keys', 'POST')).toMatchObject({ id: '9', port: usual });

  const replace = ['import', install([keyOf('1')]).state, '--data', data, '--replace', '--json'];
  expect((await winnow(replace)).stderr).toMatch(/another winnow is using/);
  server.child.kill('SIGKILL');
  await server.exited;
  expect(JSON.parse((await winnow(replace)).stdout)).toMatchObject({ keys: 1, ports: [8388], leftOut: [] });
});

test('persisted-state itself, saved as UTF-16 with CRLF, reads the same', async () => {
  const encode = (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le');
  const { state, ca } = install([keyOf('7', { name: 'é', dataLimit: { bytes: 0 } })], { encode });
  expect((await read(state)).contents).toMatchObject({
    settings: { apiPrefix: PREFIX, adminPort: 4443, name: 'Дом', certificate: { cert: String(ca) } },
    keys: [{ id: '7', name: 'é', port: 8388, dataLimit: { bytes: 0, period: 'rolling' } }],
    nextKeyId: 8,
  });
});

test('each key that is changed or left out is named, and no secret is', async () => {
  const { folder } = install([
    keyOf('1'),
    keyOf('1', { password: 'short', name: 'n\0'.repeat(300), port: '443' }),
    keyOf('2', { password: keyOf('1').password }),
    keyOf('3', { port: 70_000 }),
    keyOf('4', { dataLimit: { bytes: -1 } }),
    keyOf('5', { password: '' }),
    null,
  ]);
  const { contents, leftOut, notes } = await read(folder);
  expect(contents).toMatchObject({ keys: [{ id: '1' }, { id: '6', port: 443 }], nextKeyId: 7 });
  expect(leftOut.map(({ id }) => id)).toEqual(['2', '3', '4', '5', '']);
  expect(leftOut.map(({ reason }) => reason).join()).toMatch(/counts as that key.*port.*dataLimit.bytes.*password/);
  expect(notes.join()).toMatch(/is now "6".*is cut.*guessed.*counts from zero/);
  expect(JSON.stringify([leftOut, notes])).not.toContain('qK3v');
});

test('what the Manager needs is sought in the start script too, and its loss is said', async () => {
  const { folder, state } = install([keyOf('0')]);
  writeFileSync(join(state, 'shadowbox-selfsigned.key'), certificate().pems.key);
  rmSync(join(state, 'shadowbox_server_config.json'));
  expect((await read(folder)).contents.settings.host).toBe('old.example.com');
  rmSync(join(folder, 'access.txt'));
  const { contents, notes } = await read(folder);
  expect(contents.settings).toMatchObject({ apiPrefix: 'fresh', certificate: undefined, host: undefined });
  expect(notes.join()).toMatch(/no shadowbox_server_config.*no access.txt.*do not belong together.*--host/);
  writeFileSync(join(state, 'start_container.sh'), `-e "SB_API_PORT=81"\n-e "SB_API_PREFIX=${PREFIX}"\n`);
  expect((await read(folder)).contents.settings).toMatchObject({ apiPrefix: PREFIX, adminPort: 81 });
});

test('a wrong folder and a damaged file are errors that say where', async () => {
  await expect(read(tempFolder())).rejects.toThrow(/there is no shadowbox_config.json/);
  const { folder, state } = install([]);
  writeFileSync(join(state, 'shadowbox_config.json'), '{"accessKeys": [\n{"password": hunter2}]}');
  const error = await read(folder).catch(String);
  expect(error).toMatch(/shadowbox_config.json:2:\d+: not valid JSON/);
  expect(error).not.toContain('hunter2');
});

test('a map where a number or a name belongs costs only its key, even one that cannot be made text', async () => {
  const odd = { toString: 0 };
  const { contents, leftOut } = await read(install([keyOf('0'), keyOf('1', { port: odd, name: odd })]).folder);
  expect([contents.keys.length, leftOut.map(({ id }) => id)]).toEqual([1, ['1']]);
});
