// winnow-proxy/packages. Keys are the text of the files that `winnow bundle keygen` writes.
import type { KeyObject } from 'node:crypto';
import * as bundles from '../crypto/bundle.ts';
import * as packages from '../crypto/signed-package.ts';
import { checkText } from './arguments.ts';
import { failingAs, libraryError } from './errors.ts';

export interface SigningKeys {
  readonly publicKey: string;
  readonly privateKey: string;
}

/** A list of servers, as `winnow connect --signed-by` follows it. */
export interface Bundle {
  /** A whole number of at most 15 digits. Clients refuse one below the highest that they have seen. */
  readonly serial: number;
  /** ss:// links, a SIP008 list or an Outline transport. */
  readonly list: string;
}

const keyOf = (text: string, parse: (text: string) => KeyObject): KeyObject =>
  failingAs('EKEY', () => parse(checkText(text, 'the key')));

/** UTF-8 has no form for half of a surrogate pair, so other text would be signed than was given. */
function signable(text: string, name: string): string {
  if (Buffer.from(checkText(text, name)).toString() === text) return text;
  throw libraryError('EINVAL', `${name} is not well-formed Unicode`);
}

function bytesOf(bytes: Uint8Array): Buffer {
  if (!(bytes instanceof Uint8Array)) throw libraryError('EINVAL', 'a package has to be a Buffer or a Uint8Array');
  if (bytes.length > packages.MAX_PACKAGE_BYTES) throw libraryError('EPACKAGE', 'a package may hold 1 MiB at most');
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function generateSigningKeys(): Promise<SigningKeys> {
  return packages.generateSigningKeys();
}

/** The data is signed, not hidden. */
export function signPackage(data: string, privateKey: string): Buffer {
  const key = keyOf(privateKey, packages.parsePrivateKey);
  return failingAs('EPACKAGE', () => packages.writePackage(signable(data, 'the data'), key));
}

/** Gives the data only if that key has signed it. Throws EPACKAGE otherwise. */
export function verifyPackage(bytes: Uint8Array, publicKey: string): string {
  const key = keyOf(publicKey, packages.parsePublicKey);
  return failingAs('EPACKAGE', () => packages.readPackage(bytesOf(bytes), key));
}

export function signBundle(bundle: Bundle, privateKey: string): Buffer {
  const key = keyOf(privateKey, packages.parsePrivateKey);
  const { serial, list } = bundle ?? {};
  if (typeof serial !== 'number' || !bundles.SERIAL.test(String(serial))) {
    throw libraryError('EINVAL', 'the serial is a whole number of at most 15 digits');
  }
  return failingAs('EPACKAGE', () => bundles.signBundle({ serial, list: signable(list, 'the list') }, key));
}

/** It keeps no serial: refusing an older bundle is up to the caller. */
export function verifyBundle(bytes: Uint8Array, publicKey: string): Bundle {
  const key = keyOf(publicKey, packages.parsePublicKey);
  return failingAs('EPACKAGE', () => bundles.verifyBundle(bytesOf(bytes), key));
}
