import { UsageError } from '../../base/errors.ts';
import { findMethod, findStreamMethod, isUnencrypted, type Method } from './methods.ts';

/** With fewer random bytes in a salt, keys and nonces would repeat. */
const LEAST_RANDOM_BYTES = 8;
const ADVISED_RANDOM_BYTES = 16;

/** Reads Outline's notation, in which each character from U+0000 to U+00FF is one byte. */
export function parsePrefix(text: string, { name, keyBytes }: Method): Buffer {
  const prefix = Buffer.from(text, 'latin1');
  if (prefix.toString('latin1') !== text) throw new UsageError('a prefix may hold only characters up to U+00FF');
  const longest = keyBytes - LEAST_RANDOM_BYTES;
  if (prefix.length > longest) {
    throw new UsageError(`a prefix of ${prefix.length} bytes leaves too little random salt: ${name} allows ${longest}`);
  }
  return prefix;
}

export function parsePrefixHex(text: string): string {
  if (!/^([0-9a-f]{2})+$/i.test(text)) throw new UsageError('the prefix must be pairs of hex digits, as in 160301');
  return Buffer.from(text, 'hex').toString('latin1');
}

export function checkPrefix(text: string | undefined, method: string): void {
  if (!text) return;
  if (isUnencrypted(method)) throw new UsageError('the method "none" has no salt that a prefix could open');
  if (findStreamMethod(method)) throw new UsageError('a stream cipher takes no prefix');
  parsePrefix(text, findMethod(method));
}

export function checkPrefixes({
  method,
  prefix,
  udpPrefix,
}: {
  method: string;
  prefix?: string;
  udpPrefix?: string;
}): void {
  checkPrefix(prefix, method);
  checkPrefix(udpPrefix, method);
  if (udpPrefix && findMethod(method).edition === 2022) {
    throw new UsageError('the datagrams of a 2022 method have no salt that a prefix could open');
  }
}

export function leavesLittleSalt(prefix: Buffer, { keyBytes }: Method): boolean {
  return keyBytes - prefix.length < ADVISED_RANDOM_BYTES;
}
