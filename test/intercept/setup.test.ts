import { X509Certificate } from 'node:crypto';
import { chmodSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Leaves, MAX_LEAVES, readAuthority } from '../../src/device/intercept/authority.ts';
import { NamedHosts } from '../../src/device/intercept/hosts.ts';
import { WholeBodies } from '../../src/device/intercept/whole-body.ts';
import { checkAddition } from '../../src/operator/node/compose.ts';
import { winnow } from '../helpers/cli.ts';
import { passwordFor, start } from '../helpers/engine.ts';
import { authority } from '../helpers/intercept.ts';
import { tempFolder } from '../helpers/net.ts';
import { PROXY } from '../helpers/socks.ts';
import { certificate } from '../helpers/tls.ts';

const DAY_MS = 86_400_000;
const configWith = (folder, more) => ({
  inbounds: { proxy: PROXY },
  intercept: { hosts: ['target.test'], authority: folder, ...more },
});

function passTime(ms) {
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + ms });
  onTestFinished(() => void vi.useRealTimers());
}

test('ca make writes a private key once, and says how to trust and untrust the certificate', async () => {
  const folder = join(tempFolder(), 'my authority');
  const made = await winnow(['ca', 'make', folder]);
  const [cert, key] = ['ca.crt', 'ca.key'].map((name) => join(folder, name));
  const secret = readFileSync(key, 'utf8');
  expect(made.status).toBe(0);
  expect(made.stdout).toContain(new X509Certificate(readFileSync(cert)).fingerprint256);
  expect(made.stdout).toContain(`trust:   curl --cacert '${cert}'`);
  expect(made.stdout).toContain('untrust: ');
  expect(made.stdout).not.toContain(secret.split('\n')[1]);
  expect([statSync(folder).mode & 0o777, statSync(key).mode & 0o777]).toEqual([0o700, 0o600]);

  const [again, shown] = await Promise.all([winnow(['ca', 'make', folder]), winnow(['ca', 'show', folder])]);
  expect(again).toMatchObject({ status: 2, stderr: expect.stringContaining('has an authority already') });
  expect(readFileSync(key, 'utf8')).toBe(secret);
  expect(shown.stdout).toBe(made.stdout);
});

test('a server cannot intercept', async () => {
  const config = configWith((await authority()).folder);
  const keys = [{ id: 'ann', method: 'aes-128-gcm', password: passwordFor('aes-128-gcm') }];
  const inbounds = { proxy: PROXY, ss: { type: 'shadowsocks', listen: '127.0.0.1:0', keys } };
  await expect(start({ ...config, inbounds })).rejects.toThrow(/for a client alone.*"ss"/);
  await expect(start({ ...config, manager: { listen: '127.0.0.1:0' } })).rejects.toThrow(/for a client alone/);
  expect(() => checkAddition({}, { intercept: config.intercept })).toThrow(/serve does not take this/);
});

test('an authority that is missing, exposed, foreign or expired is an error', async () => {
  const { folder, key, cert, pems } = await authority();
  const run = (more) => start(configWith(folder, more));
  await expect(run({ authority: tempFolder() })).rejects.toThrow(/no authority.*winnow ca make/);
  await expect(run({ upstreamCa: key })).rejects.toThrow(/holds no certificate/);
  chmodSync(key, 0o640);
  await expect(run()).rejects.toThrow(/chmod 600/);
  chmodSync(key, 0o600);
  writeFileSync(cert, certificate().pems.cert);
  await expect(run()).rejects.toThrow(/key is not that of/);
  writeFileSync(cert, `\ufeff${pems.cert.replaceAll('\n', '\r\n')}`, 'utf16le');
  expect((await run()).log.lines).toContainEqual(expect.objectContaining({ hosts: 'target.test' }));
  passTime(366 * DAY_MS);
  await expect(run()).rejects.toThrow(/has expired/);
});

test('only what is named matches', () => {
  const hosts = new NamedHosts(['Example.org', '*.example.net', 'dev.example:8443', 'bücher.example']);
  const named = ['EXAMPLE.org.:443', 'example.org:80', 'a.b.example.net:443', 'dev.example:8443'];
  const others = ['www.example.org:443', 'example.org:22', 'example.net:443', 'badexample.net:443', 'dev.example:443'];
  const find = (text) => hosts.find(...text.split(':').map((part, at) => (at ? Number(part) : part)));
  expect(named.map(find)).toEqual(['example.org', 'example.org', 'a.b.example.net', 'dev.example']);
  expect(find('xn--bcher-kva.example:443')).toBe('xn--bcher-kva.example');
  expect([...others, '*.example.net:443', 'a/b.example.net:443', '.example.net:443'].filter(find)).toEqual([]);
  for (const text of ['*', '*.com', '10.0.0.1', 'https://example.org', 'example.org/a', 'example.org:70000']) {
    expect(() => new NamedHosts([text]), text).toThrow();
  }
});

test('leaves are kept for a day, and only so many', async () => {
  const leaves = new Leaves(readAuthority((await authority()).folder, readFileSync));
  const first = await leaves.of('first.test');
  expect(await leaves.of('first.test')).toBe(first);
  passTime(DAY_MS);
  const renewed = await leaves.of('first.test');
  expect(renewed).not.toBe(first);
  vi.spyOn(leaves, 'sign').mockImplementation(async () => ({}));
  for (let index = 0; index < MAX_LEAVES; index++) leaves.of(`${index}.test`);
  expect(await leaves.of('first.test')).not.toBe(renewed);
});

test('the bodies that scripts hold are bounded together', () => {
  const [one, another, body] = [new WholeBodies(), new WholeBodies(), Buffer.alloc(4 << 20)];
  for (let count = 0; count < 16; count++) one.hold(body);
  expect(() => another.hold(body)).toThrow(/too many bodies/);
  one.release();
  expect(another.hold(body)).toBe(body);
  another.release();
});
