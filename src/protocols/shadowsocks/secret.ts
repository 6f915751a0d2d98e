import { createHash, randomBytes } from 'node:crypto';
import { UsageError } from '../../base/errors.ts';
import { findMethod, type Method } from './methods.ts';

/** What a method and a password stand for. */
export interface Secret {
  readonly method: Method;
  readonly password: string;
  /** The master key of 2017, or the user's key of 2022. */
  readonly key: Buffer;
  /** The 2022 keys that stand before the user's own, one for each identity header. */
  readonly identityKeys: readonly Buffer[];
}

/** OpenSSL's EVP_BytesToKey with MD5, no salt and one round, as the 2017 edition prescribes. */
function keyFromPassword(password: string, length: number): Buffer {
  const first = createHash('md5').update(password).digest();
  const second = createHash('md5').update(first).update(password).digest();
  return Buffer.concat([first, second], length);
}

function decodeKey(text: string, { name, keyBytes }: Method): Buffer {
  const key = Buffer.from(text, 'base64');
  if (/^[\w+/-]+={0,2}$/.test(text) && key.length === keyBytes) return key;
  throw new UsageError(
    `${name} needs a password that is ${keyBytes} bytes in base64, as "openssl rand -base64 ${keyBytes}" makes`,
  );
}

/** Throws a UsageError, which never holds the password, if the two do not make a key. */
export function parseSecret(methodName: string, password: string | undefined): Secret {
  const method = findMethod(methodName);
  if (password === undefined) throw new UsageError('the password is missing');
  if (password === '') throw new UsageError('the password is empty');
  if (method.edition === 2017) {
    return { method, password, key: keyFromPassword(password, method.keyBytes), identityKeys: [] };
  }
  const identityKeys = password.split(':').map((text) => decodeKey(text, method));
  const key = identityKeys.pop() as Buffer;
  if (identityKeys.length > 0 && method.cipher === 'chacha20-poly1305') {
    throw new UsageError(`${method.name} takes one key: keys joined by ":" need an AES method`);
  }
  return { method, password, key, identityKeys };
}

export function generatePassword(method: Method): string {
  return method.edition === 2022
    ? randomBytes(method.keyBytes).toString('base64')
    : randomBytes(18).toString('base64url');
}

/** Whether one recorded connection would let somebody guess it offline. A rough rule: length and variety. */
export function isWeak({ method, password }: Secret): boolean {
  return method.edition === 2017 && (password.length < 16 || new Set(password).size < 8);
}
