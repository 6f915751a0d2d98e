// Psiphon's authenticated data package: zlib around {data, signingPublicKeyDigest, signature}. The signature is
// RSASSA-PKCS1-v1_5 with SHA-256 over `data`. Keys are base64 of DER: SubjectPublicKeyInfo, and PKCS#1.
import * as crypto from 'node:crypto';
import { promisify } from 'node:util';
import { deflateSync, inflateSync } from 'node:zlib';
import { codeOf, UsageError } from '../base/errors.ts';

/** Packed and unpacked alike. */
export const MAX_PACKAGE_BYTES = 1024 * 1024;
const KEY_BITS = 4096;
const LEAST_KEY_BITS = 2048;

export const publicKeyText = (key: crypto.KeyObject): string =>
  key.export({ type: 'spki', format: 'der' }).toString('base64');

/** Over the key's text, not its bytes. */
const digestOf = (key: crypto.KeyObject): string =>
  crypto.createHash('sha256').update(publicKeyText(key)).digest('base64');

export async function generateSigningKeys(): Promise<{ publicKey: string; privateKey: string }> {
  const { publicKey, privateKey } = await promisify(crypto.generateKeyPair)('rsa', { modulusLength: KEY_BITS });
  return {
    publicKey: publicKeyText(publicKey),
    privateKey: privateKey.export({ type: 'pkcs1', format: 'der' }).toString('base64'),
  };
}

function parseKey(text: string, kind: string, create: (der: Buffer) => crypto.KeyObject): crypto.KeyObject {
  let key: crypto.KeyObject | undefined;
  try {
    key = create(Buffer.from(text.replace(/-----[A-Z ]+-----/g, ''), 'base64'));
  } catch {
    // OpenSSL's own words would help nobody.
  }
  if (key?.asymmetricKeyType !== 'rsa') throw new UsageError(`this is not a ${kind} key from "winnow bundle keygen"`);
  if ((key.asymmetricKeyDetails?.modulusLength ?? 0) < LEAST_KEY_BITS)
    throw new UsageError(`this key has fewer than ${LEAST_KEY_BITS} bits`);
  return key;
}

export const parsePublicKey = (text: string): crypto.KeyObject =>
  parseKey(text, 'public', (key) => crypto.createPublicKey({ key, format: 'der', type: 'spki' }));

export const parsePrivateKey = (text: string): crypto.KeyObject =>
  parseKey(text, 'private', (key) => crypto.createPrivateKey({ key, format: 'der', type: 'pkcs1' }));

export function writePackage(data: string, privateKey: crypto.KeyObject): Buffer {
  const json = JSON.stringify({
    data,
    signingPublicKeyDigest: digestOf(crypto.createPublicKey(privateKey)),
    signature: crypto.sign('sha256', Buffer.from(data), privateKey).toString('base64'),
  });
  if (Buffer.byteLength(json) > MAX_PACKAGE_BYTES) throw new UsageError('a package may hold 1 MiB at most');
  return deflateSync(json);
}

function unpack(bytes: Buffer): Record<string, unknown> {
  try {
    // Older packages are not compressed. A zlib stream starts with its method, 8, as no JSON object does.
    const isPacked = ((bytes[0] ?? 0) & 0x0f) === 8;
    const json = isPacked ? inflateSync(bytes, { maxOutputLength: MAX_PACKAGE_BYTES }) : bytes;
    return JSON.parse(new TextDecoder().decode(json)) ?? {};
  } catch (error) {
    if (codeOf(error) === 'ERR_BUFFER_TOO_LARGE') throw new Error('the package unpacks to more than 1 MiB');
    return {};
  }
}

/** Returns `data` only if that key signed it. No error repeats anything from the package. */
export function readPackage(bytes: Buffer, publicKey: crypto.KeyObject): string {
  const { data, signingPublicKeyDigest: digest, signature } = unpack(bytes);
  if (typeof data !== 'string' || typeof digest !== 'string' || typeof signature !== 'string')
    throw new Error('this is not a signed package, or it is damaged');
  if (digest !== digestOf(publicKey)) throw new Error('the package was signed with another key');
  const signed = Buffer.from(data);
  if (!crypto.verify('sha256', signed, publicKey, Buffer.from(signature, 'base64')))
    throw new Error('the signature is wrong: the package was changed after it was signed');
  return signed.toString();
}
