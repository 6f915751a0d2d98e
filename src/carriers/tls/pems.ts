import { createPrivateKey, X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { createSecureContext } from 'node:tls';
import { messageOf, UsageError } from '../../base/errors.ts';
import { encodingOf } from '../../base/text.ts';

/** A certificate, with any chain after it, and its private key. */
export interface Pems {
  readonly cert: string;
  readonly key: string;
}

export interface Certified {
  readonly pems: Pems;
  readonly notBefore: number;
  readonly notAfter: number;
  readonly isSelfSigned: boolean;
  names(host: string): boolean;
}

/** A file as editors save it. Unlike `decodeText` it refuses nothing, since any bytes may stand between the blocks. */
export const pemText = (file: Buffer): string => new TextDecoder(encodingOf(file)).decode(file).replace(/\r\n?/g, '\n');

function attempt<T>(work: () => T, problem: (error: unknown) => string): T {
  try {
    return work();
  } catch (error) {
    throw new UsageError(problem(error));
  }
}

/** Throws a UsageError unless a server could use the two together. */
export function readPems(pems: Pems): Certified {
  const leaf = attempt(
    () => new X509Certificate(pems.cert),
    () => 'the certificate is not one in PEM, which starts with "-----BEGIN CERTIFICATE-----"',
  );
  if (/^(-----BEGIN |Proc-Type: 4,)ENCRYPTED/m.test(pems.key)) {
    throw new UsageError('the key is under a passphrase: save it without one');
  }
  const key = attempt(
    () => createPrivateKey(pems.key),
    () => 'the key is not a private key in PEM',
  );
  if (!leaf.checkPrivateKey(key)) throw new UsageError('the key is not that of the first certificate in the chain');
  attempt(
    () => createSecureContext(pems),
    (error) => `TLS cannot use the certificate: ${messageOf(error)}`,
  );
  return {
    pems,
    notBefore: Date.parse(leaf.validFrom),
    notAfter: Date.parse(leaf.validTo),
    isSelfSigned: leaf.verify(leaf.publicKey),
    // Apps no longer look at the common name.
    names: (host) => (isIP(host) ? leaf.checkIP(host) : leaf.checkHost(host, { subject: 'never' })) !== undefined,
  };
}

/** As `readPems`, for a file of our own: the key, and then the chain. */
export function readKeyAndChain(text: string): Certified {
  const at = text.indexOf('-----BEGIN CERTIFICATE');
  return readPems({ key: text.slice(0, at), cert: text.slice(at) });
}

/** Why a client that asks for one of `hosts` would refuse it now, whoever signed it. */
export function flawOf({ notBefore, notAfter, names }: Certified, hosts: readonly string[]): string | undefined {
  if (Date.now() > notAfter) return `it expired on ${new Date(notAfter).toISOString()}`;
  if (Date.now() < notBefore) return `it is not valid before ${new Date(notBefore).toISOString()}`;
  const missing = hosts.find((host) => !names(host));
  return missing && `it is not for ${missing}`;
}
