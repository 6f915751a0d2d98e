// A server list in a signed package. Its data is three lines: the mark, the serial in decimal, and the list in
// base64, because Psiphon's streaming reader knows no JSON escape but that of a line end.
import type { KeyObject } from 'node:crypto';
import { readPackage, writePackage } from './signed-package.ts';

const MARK = 'winnow-bundle-1';
/** At most 15 digits, which a number holds exactly. */
export const SERIAL = /^(0|[1-9]\d{0,14})$/;

export interface Bundle {
  readonly serial: number;
  /** Any document that a dynamic key may lead to. */
  readonly list: string;
}

export function signBundle({ serial, list }: Bundle, privateKey: KeyObject): Buffer {
  return writePackage([MARK, serial, Buffer.from(list).toString('base64')].join('\n'), privateKey);
}

export function verifyBundle(bytes: Buffer, publicKey: KeyObject): Bundle {
  const [mark, serial = '', list, ...more] = readPackage(bytes, publicKey).split('\n');
  if (mark !== MARK || !SERIAL.test(serial) || list === undefined || more.length > 0)
    throw new Error('the signature is good, but the package holds no server list of a form that this version knows');
  return { serial: Number(serial), list: Buffer.from(list, 'base64').toString() };
}
