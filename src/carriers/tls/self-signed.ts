// What we sign with a key of our own making. It loads an X.509 library, so import it on first use.
import 'reflect-metadata';
import { KeyObject, webcrypto } from 'node:crypto';
import { isIP } from 'node:net';
import {
  ExtendedKeyUsage,
  ExtendedKeyUsageExtension,
  Pkcs10CertificateRequestGenerator,
  SubjectAlternativeNameExtension,
  X509CertificateGenerator,
} from '@peculiar/x509';
import type { Pems } from './pems.ts';

export const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
export const DAY_MS = 86_400_000;
/** Clients pin it, so it has to outlast the server. */
const LIFE_MS = 36_500 * DAY_MS;
const MAX_COMMON_NAME = 64;

export async function makeKeys(): Promise<{ keys: webcrypto.CryptoKeyPair; key: string }> {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  return { keys, key: KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }).toString() };
}

export function alternativeNames(hosts: readonly string[]): SubjectAlternativeNameExtension {
  return new SubjectAlternativeNameExtension(hosts.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value })));
}

/** For names and addresses. Nothing in it says which program made it. */
export async function makeSelfSigned(
  hosts: readonly string[],
  { notBefore = Date.now() - DAY_MS, notAfter = Date.now() + LIFE_MS } = {},
): Promise<Pems> {
  const { keys, key } = await makeKeys();
  const [first = 'localhost', ...others] = new Set(hosts);
  const certificate = await X509CertificateGenerator.createSelfSigned({
    name: [{ CN: [first.slice(0, MAX_COMMON_NAME)] }],
    notBefore: new Date(notBefore),
    notAfter: new Date(notAfter),
    keys,
    signingAlgorithm: ALGORITHM,
    extensions: [alternativeNames([first, ...others]), new ExtendedKeyUsageExtension([ExtendedKeyUsage.serverAuth])],
  });
  return { cert: `${certificate.toString('pem')}\n`, key };
}

/** A new key, and the request in DER that asks an authority to certify it. */
export async function makeRequest(hosts: readonly string[]): Promise<{ request: Buffer; key: string }> {
  const { keys, key } = await makeKeys();
  const extensions = [alternativeNames(hosts)];
  const request = await Pkcs10CertificateRequestGenerator.create({ keys, signingAlgorithm: ALGORITHM, extensions });
  return { request: Buffer.from(request.rawData), key };
}
