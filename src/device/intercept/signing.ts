// The certificates of interception. It loads an X.509 library, so import it on first use.
import 'reflect-metadata';
import { createPrivateKey, randomBytes, webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import type { Pems } from '../../carriers/tls/pems.ts';
import { ALGORITHM, alternativeNames, DAY_MS, makeKeys } from '../../carriers/tls/self-signed.ts';

const AUTHORITY_LIFE_MS = 365 * DAY_MS;
const LEAF_LIFE_MS = 7 * DAY_MS;
const MAX_COMMON_NAME = 64;

const forServers = (): x509.Extension => new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]);
/** From yesterday, for a client whose clock is behind. */
const validFor = (ms: number) => ({ notBefore: new Date(Date.now() - DAY_MS), notAfter: new Date(Date.now() + ms) });

/** It can sign for servers alone, and no further authority. */
export async function makeAuthority(): Promise<Pems> {
  const { keys, key } = await makeKeys();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    name: [{ CN: [`winnow interception ${randomBytes(4).toString('hex')}`] }],
    ...validFor(AUTHORITY_LIFE_MS),
    keys,
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      forServers(),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  return { cert: `${certificate.toString('pem')}\n`, key };
}

export async function makeLeaf(authority: Pems, name: string): Promise<Pems> {
  const issuer = new x509.X509Certificate(authority.cert);
  const secret = createPrivateKey(authority.key).export({ type: 'pkcs8', format: 'der' });
  const { keys, key } = await makeKeys();
  const certificate = await x509.X509CertificateGenerator.create({
    subject: [{ CN: [name.slice(0, MAX_COMMON_NAME)] }],
    issuer: issuer.subjectName,
    ...validFor(LEAF_LIFE_MS),
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey('pkcs8', secret, ALGORITHM, false, ['sign']),
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      forServers(),
      alternativeNames([name]),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
    ],
  });
  return { cert: `${certificate.toString('pem')}\n`, key };
}
