import { createHash, createPrivateKey, X509Certificate } from 'node:crypto';
import { renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { UsageError } from '../../src/base/errors.ts';
import { certSha256, openCertificate } from '../../src/carriers/tls/live-certificate.ts';
import { makeSelfSigned } from '../../src/carriers/tls/self-signed.ts';
import { readCertificateFlags } from '../../src/cli/certificate-flags.ts';
import { movableDate } from '../helpers/clock.ts';
import { eventually, memoryLog, tempFolder } from '../helpers/net.ts';

const DAY_MS = 86_400_000;
const hosts = ['keys.test'];
const [fallback, first, second] = await Promise.all([1, 2, 3].map(() => makeSelfSigned(hosts)));

function saved(pems) {
  const folder = tempFolder();
  const files = { cert: join(folder, 'cert.pem'), key: join(folder, 'key.pem') };
  for (const part of ['cert', 'key']) writeFileSync(files[part], pems[part]);
  return files;
}

async function open(files) {
  const [log, changes] = [memoryLog(), []];
  const live = await openCertificate({ files, hosts, fallback, folder: tempFolder(), log });
  onTestFinished(() => live.close());
  live.onChange(() => changes.push(live.current));
  return { live, changes, logged: () => JSON.stringify(log.lines) };
}

test('a self-signed certificate is for its names and addresses, and is pinned by its whole DER', async () => {
  const { cert } = await makeSelfSigned([`${'a'.repeat(60)}.example.test`, '127.0.0.1', '2001:db8::1']);
  const parsed = new X509Certificate(cert);
  expect(parsed.subjectAltName).toMatch(
    /^DNS:a{60}.example.test, IP Address:127.0.0.1, IP Address:2001:DB8:0:0:0:0:0:1$/,
  );
  expect(certSha256(cert + first.cert)).toBe(createHash('sha256').update(parsed.raw).digest('hex').toUpperCase());
});

test('without files or ACME there is the fallback alone', async () => {
  expect((await open(undefined)).live).toMatchObject({ current: fallback, isTrusted: false });
});

test('files are read as editors save them, and one file may hold both parts', async () => {
  const text = `\ufeff${first.key}${first.cert}`.replaceAll('\n', '\r\n');
  for (const encoding of ['utf8', 'utf16le']) {
    const { cert } = saved({ cert: Buffer.from(text, encoding), key: '' });
    const { live } = await open({ cert, key: cert });
    expect([live.isTrusted, certSha256(live.current.cert)]).toEqual([true, certSha256(first.cert)]);
  }
});

const locked = createPrivateKey(first.key).export({
  type: 'pkcs8',
  format: 'pem',
  cipher: 'aes-128-cbc',
  passphrase: 'x',
});

test.each([
  ['not that of the first certificate', () => saved({ ...first, key: second.key })],
  ['the certificate is not one in PEM', () => saved({ cert: first.key, key: first.cert })],
  ['the certificate is not one in PEM', () => saved({ ...first, cert: new X509Certificate(first.cert).raw })],
  ['not a private key', () => saved({ ...first, key: '' })],
  ['passphrase', () => saved({ ...first, key: locked })],
  ['TLS cannot use', () => saved({ ...first, cert: first.cert + second.cert.slice(0, 200) })],
  ['cannot read its key: there is no such file', () => ({ ...saved(first), key: join(tempFolder(), 'none') })],
])('files that are no pair are wrong usage: %s', async (message, files) => {
  const error = await open(files()).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UsageError);
  expect(error.message).toContain(message);
});

test.each([
  ['it expired on', hosts, { notBefore: Date.now() - 2 * DAY_MS, notAfter: Date.now() - DAY_MS }],
  ['it is not valid before', hosts, { notBefore: Date.now() + DAY_MS }],
  ['it is not for keys.test', ['other.test'], {}],
])('a certificate that apps would refuse is not used: %s', async (reason, names, life) => {
  const { live, logged } = await open(saved(await makeSelfSigned(names, life)));
  expect(live).toMatchObject({ current: fallback, isTrusted: false });
  expect(logged()).toContain(reason);
});

test('a renewal is picked up once both files are new', async () => {
  const [old, renewed] = [saved(first), saved(second)];
  const files = { cert: `${old.cert}.link`, key: old.key };
  symlinkSync(old.cert, files.cert);
  const { live, changes, logged } = await open(files);

  symlinkSync(renewed.cert, `${files.cert}.new`);
  renameSync(`${files.cert}.new`, files.cert);
  await eventually(() => expect(logged()).toContain('the changed certificate files are not used'), 15_000);
  expect(live).toMatchObject({ current: first, isTrusted: true });
  writeFileSync(files.key, second.key);
  await eventually(() => expect(changes).toEqual([second]), 15_000);
});

test('a certificate that runs out gives way to the fallback', async () => {
  const { live, changes } = await open(saved(await makeSelfSigned(hosts, { notAfter: Date.now() + DAY_MS })));
  expect(live.isTrusted).toBe(true);
  movableDate()(2 * DAY_MS);
  await eventually(() => expect(changes).toEqual([fallback]), 15_000);
  expect(live.isTrusted).toBe(false);
});

describe('flags', () => {
  test('give files, ACME or nothing', () => {
    expect(readCertificateFlags({})).toEqual({});
    expect(readCertificateFlags({ cert: 'a', certKey: 'b' })).toEqual({ files: { cert: 'a', key: 'b' } });
    expect(readCertificateFlags({ acme: true, acmeListen: ':8080' })).toEqual({
      acme: { listen: { host: '::', port: 8080 } },
    });
  });

  test.each([
    [{ cert: 'a' }, 'go together'],
    [{ certKey: 'b' }, 'go together'],
    [{ acme: true, cert: 'a', certKey: 'b' }, 'either'],
    [{ acmeEmail: 'ann@keys.test' }, '--acme-email needs --acme'],
    [{ acme: true, acmeEmail: 'ann' }, '--acme-email'],
    [{ acme: true, acmeDirectory: 'http://ca.test/dir' }, '--acme-directory'],
  ])('%j is refused', (flags, message) => expect(() => readCertificateFlags(flags)).toThrow(message));
});
