import { createHash, randomBytes } from 'node:crypto';
import { UsageError } from '../../base/errors.ts';
import {
  findMethod,
  findStreamMethod,
  HOW_TO_OPT_IN,
  isUnencrypted,
  type Method,
  type StreamMethod,
  streamCipherRefusal,
} from './methods.ts';

/** A key as a config writes it. */
export interface KeyOptions {
  readonly method: string;
  readonly password?: string;
  /** The master key in base64. */
  readonly key?: string;
  readonly allowStreamCipher?: boolean;
}

export interface StreamSecret {
  readonly method: StreamMethod;
  readonly key: Buffer;
}

const BASE64 = /^[\w+/-]+={0,2}$/;

/** What a method and a password stand for. */
export interface Secret {
  readonly method: Method;
  /** The password, or the text of the raw key that stands in its place. */
  readonly password: string;
  /** The master key of 2017, or the user's key of 2022. */
  readonly key: Buffer;
  /** The 2022 keys that stand before the user's own, one for each identity header. */
  readonly identityKeys: readonly Buffer[];
}

/** OpenSSL's EVP_BytesToKey with MD5, no salt and one round, as the 2017 edition prescribes. */
export function keyFromPassword(password: string, length: number): Buffer {
  const first = createHash('md5').update(password).digest();
  const second = createHash('md5').update(first).update(password).digest();
  return Buffer.concat([first, second], length);
}

function decodeKey(text: string, { name, keyBytes }: Method): Buffer {
  const key = Buffer.from(text, 'base64');
  if (BASE64.test(text) && key.length === keyBytes) return key;
  throw new UsageError(
    `${name} needs a password that is ${keyBytes} bytes in base64, as "openssl rand -base64 ${keyBytes}" makes`,
  );
}

function passwordOrKey(password: string | undefined, rawKey: string | undefined): string {
  if (password !== undefined && rawKey !== undefined) throw new UsageError('give a password or a key, not both');
  const text = password ?? rawKey;
  if (text === undefined) throw new UsageError('the password is missing');
  if (text === '') throw new UsageError(`the ${password === undefined ? 'key' : 'password'} is empty`);
  return text;
}

/** Of a raw key that is too long, libev takes the leading bytes, and so do we. */
function masterKey(text: string, isRaw: boolean, { name, keyBytes }: Method | StreamMethod): Buffer {
  if (!isRaw) return keyFromPassword(text, keyBytes);
  const key = Buffer.from(text, 'base64');
  if (BASE64.test(text) && key.length >= keyBytes) return key.subarray(0, keyBytes);
  throw new UsageError(
    `${name} needs a key that is ${keyBytes} bytes in base64, as "openssl rand -base64 ${keyBytes}" makes`,
  );
}

/** Throws a UsageError, which never holds the password, if these do not make an AEAD key. */
export function parseSecret(methodName: string, given: string | undefined, rawKey?: string): Secret {
  const method = findMethod(methodName);
  const password = passwordOrKey(given, rawKey);
  if (method.edition === 2017) {
    return { method, password, key: masterKey(password, rawKey !== undefined, method), identityKeys: [] };
  }
  const identityKeys = password.split(':').map((text) => decodeKey(text, method));
  const key = identityKeys.pop() as Buffer;
  if (identityKeys.length > 0 && method.cipher === 'chacha20-poly1305') {
    throw new UsageError(`${method.name} takes one key: keys joined by ":" need an AES method`);
  }
  return { method, password, key, identityKeys };
}

/** Nothing for another kind of method. Throws a UsageError unless the user has opted in. */
export function parseStreamSecret(options: KeyOptions): StreamSecret | undefined {
  const method = findStreamMethod(options.method);
  if (!method) return undefined;
  if (!options.allowStreamCipher) {
    throw streamCipherRefusal(method, `move to an AEAD method. ${HOW_TO_OPT_IN}`);
  }
  return { method, key: masterKey(passwordOrKey(options.password, options.key), options.key !== undefined, method) };
}

/** Checks a key of any method, and returns its secret if that is an AEAD one. */
export function checkKey(options: KeyOptions): Secret | undefined {
  if (isUnencrypted(options.method) || parseStreamSecret(options)) return undefined;
  return parseSecret(options.method, options.password, options.key);
}

export function generatePassword(method: Method): string {
  return method.edition === 2022
    ? randomBytes(method.keyBytes).toString('base64')
    : randomBytes(18).toString('base64url');
}

export const WEAK_PASSWORD = 'a weak password can be guessed from one recorded connection: use a generated one';

/** Whether one recorded connection would let somebody guess it offline. A rough rule: length and variety. */
export function isWeak({ method, password }: Secret): boolean {
  return method.edition === 2017 && (password.length < 16 || new Set(password).size < 8);
}
