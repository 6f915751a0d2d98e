import 'reflect-metadata';
import { KeyObject, webcrypto } from 'node:crypto';
import { SubjectAlternativeNameExtension, X509CertificateGenerator } from '@peculiar/x509';

export const SITE_NAME = 'site.test';
/** They make the server's flight about as long as one with a real chain. */
const FURTHER_NAMES = 100;
const DAY_MS = 86_400_000;

export interface Pems {
  readonly cert: string;
  readonly key: string;
}

/** A new self-signed certificate for `SITE_NAME`. */
export async function makeCertificate(): Promise<Pems> {
  const algorithm = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
  const keys = await webcrypto.subtle.generateKey(algorithm, true, ['sign', 'verify']);
  const names = [SITE_NAME, ...Array.from({ length: FURTHER_NAMES }, (_, index) => `static-${index}.${SITE_NAME}`)];
  const certificate = await X509CertificateGenerator.createSelfSigned({
    name: `CN=${SITE_NAME}`,
    notBefore: new Date(Date.now() - DAY_MS),
    notAfter: new Date(Date.now() + 30 * DAY_MS),
    keys,
    signingAlgorithm: algorithm,
    extensions: [new SubjectAlternativeNameExtension(names.map((value) => ({ type: 'dns', value })))],
  });
  return {
    cert: certificate.toString('pem'),
    key: KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }).toString(),
  };
}
