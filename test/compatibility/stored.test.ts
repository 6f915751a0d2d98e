// Today's program on copies of what earlier versions have stored.
import { X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readReport } from '../../scripts/docs/report.ts';
import { KeyMirrors } from '../../src/engine/key-mirrors.ts';
import { Signer } from '../../src/engine/signer.ts';
import { startServer } from '../helpers/engine.ts';
import { eventually, memoryLog, tcpClient, tempFolder } from '../helpers/net.ts';
import {
  addressOf,
  askPublic,
  copyOf,
  digestOf,
  echoes,
  expectWhole,
  fakeAddressOf,
  hostKeyOf,
  keysAddress,
  PASSPHRASE,
  pinOf,
  runStored,
  SETS,
  STORED,
  serveStored,
  succeed,
} from './stored.ts';

test('no stored set was edited or removed', () => {
  expect(Object.fromEntries(readdirSync(STORED).map((name) => [name, digestOf(join(STORED, name))]))).toEqual(SETS);
});

const scrape = (server, path) => fetch(`http://127.0.0.1:${addressOf(server, 'metrics').port}${path}`);

/** The report cannot read these routes from a table, so a real server has to show that they are there. */
async function expectRoutes(server, token) {
  const routes = readReport().filter((line) => /^route (public|metrics) /.test(line));
  expect(routes.length).toBeGreaterThan(0);
  for (const [, listener, method, path] of routes.map((line) => line.replace(':token', token).split(' '))) {
    const { status } = await (listener === 'public' ? askPublic(server, path, { method }) : scrape(server, path));
    expect(status, path).toBe(method === 'GET' ? 200 : 400);
  }
}

describe.each(Object.keys(SETS))('what %s stored', (version) => {
  test("a server's data folder opens whole, and an old first flight is still a replay", async () => {
    const { folder, facts, env } = copyOf(version);
    const server = await serveStored(join(folder, 'server'), env);
    await expectWhole(server, facts);
    await expectRoutes(server, facts.token);

    const peer = await tcpClient(keysAddress(server));
    peer.socket.end(Buffer.from(facts.flight, 'base64'));
    await eventually(
      async () => expect(await (await scrape(server, '/metrics')).text()).toContain('ERR_REPLAY_CLIENT'),
      15_000,
    );
  });

  test('a backup restores whole, encrypted or plain', async () => {
    const { folder, facts, env } = copyOf(version);
    const [data, other] = [tempFolder(), tempFolder()];
    await Promise.all([
      succeed(['restore', join(folder, 'encrypted.backup'), '--data', data], { ...env, WINNOW_PASSPHRASE: PASSPHRASE }),
      succeed(['restore', join(folder, 'plain.backup'), '--data', other], env),
    ]);
    const keys = JSON.parse(await succeed(['key', 'list', '--json', '--data', other], env));
    expect(keys.map(({ id }) => id).sort()).toEqual(facts.portrait.keys.keys.map(({ id }) => id).sort());
    await expectWhole(await serveStored(data, env), facts);
  });

  test('the folder of connect and run opens whole, with no host to fetch from', async () => {
    const { folder, facts, env } = copyOf(version);
    const provider = await startServer([{ id: 'stored', ...facts.provider }]);
    const run = await runStored(folder, env, provider.address('ss'));
    for (const inbound of ['key', 'bundle', 'listed'])
      expect(await echoes(addressOf(run, inbound)), inbound).toBe(true);
    // It allows 5 kB, of which 4 are used.
    expect((await echoes(addressOf(run, 'spent'))) && (await echoes(addressOf(run, 'spent'), 1))).toBe(false);
    expect(await fakeAddressOf(run, 'second.test')).toBe(facts.fakeAddress);
    expect([await pinOf(run), hostKeyOf(run)]).toEqual([facts.pin, facts.hostKey]);
    expect(run.stderr).not.toMatch(/cannot (read|use)|damaged/);

    const keys = join(folder, 'client/keys');
    const mirrors = new KeyMirrors(facts.keyUrl, keys, memoryLog());
    await mirrors.restore();
    expect(mirrors.urls).toEqual([facts.mirror]);
    const signer = new Signer(readFileSync(join(folder, 'signer.pub'), 'utf8'), keys, memoryLog());
    expect(() => signer.refuseOlder({ serial: 6, list: '' })).toThrow('older than 7');
  });

  test('a signing key still signs, and an authority still opens', async () => {
    const { folder, env } = copyOf(version);
    const [list, bundle] = [join(folder, 'list'), join(folder, 'list.bundle')];
    writeFileSync(list, 'ss://aes-256-gcm:test-only@127.0.0.1:8388\n');
    const [, shown] = await Promise.all([
      succeed(['bundle', 'sign', list, '--key', join(folder, 'signer.key'), '--out', bundle, '--serial', '8'], env),
      succeed(['ca', 'show', join(folder, 'authority')], env),
    ]);
    const signer = new Signer(readFileSync(join(folder, 'signer.pub'), 'utf8'), undefined, memoryLog());
    expect(signer.verify(readFileSync(bundle)).serial).toBe(8);
    expect(shown).toContain(new X509Certificate(readFileSync(join(folder, 'authority/ca.crt'))).fingerprint256);
  });
});
