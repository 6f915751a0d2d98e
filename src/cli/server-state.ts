// What `serve` settles on its first run. Links that were handed out depend on it, so nothing here ever replaces it.
import { join } from 'node:path';
import { UsageError } from '../base/errors.ts';
import { decodeText } from '../base/text.ts';
import { DEFAULT_METHOD, findMethod } from '../protocols/shadowsocks/methods.ts';
import { generatePassword, parseSecret } from '../protocols/shadowsocks/secret.ts';
import { readOrCreate } from './data-folder.ts';
import { from } from './input.ts';

interface Key {
  readonly method: string;
  readonly password: string;
}

function checkKey(methodName: string, password: string): Key {
  const { method, identityKeys } = parseSecret(methodName, password);
  if (identityKeys.length > 1) throw new UsageError('a server takes one identity key');
  return { method: method.name, password };
}

function damaged(path: string, what: string): Error {
  return new Error(`${path} is damaged: restore it, or delete it to get a new ${what}, which ends the old link`);
}

function parseKey(bytes: Buffer, path: string): Key {
  try {
    const { method, password } = JSON.parse(decodeText(bytes, path));
    if (typeof method === 'string' && typeof password === 'string') return checkKey(method, password);
  } catch {
    // The parser's message would quote the file.
  }
  throw damaged(path, 'key');
}

/** The stored key, made from `wanted` if there is none. A stored key that contradicts `wanted` is an error. */
export async function firstKey(folder: string, wanted: Partial<Key>): Promise<Key> {
  const path = join(folder, 'key.json');
  const method = from('--method', () => findMethod(wanted.method ?? DEFAULT_METHOD));
  const create = (): string => {
    const key = from('--password', () => checkKey(method.name, wanted.password ?? generatePassword(method)));
    return `${JSON.stringify(key, null, 2)}\n`;
  };
  const key = parseKey(await readOrCreate(path, create), path);

  const conflict = (what: string): UsageError =>
    new UsageError(
      `${what} differs from the key in ${path}: leave it out to keep that key, ` +
        'or use another --data, or delete that file, which ends the old link',
    );
  if (wanted.method !== undefined && method.name !== key.method) throw conflict('--method');
  if (wanted.password !== undefined && wanted.password !== key.password) throw conflict('the given password');
  return key;
}

export async function rememberedPort(folder: string, choose: () => Promise<number>): Promise<number> {
  const path = join(folder, 'port');
  const bytes = await readOrCreate(path, async () => `${await choose()}\n`);
  try {
    const text = decodeText(bytes, path).trim();
    if (/^[1-9]\d*$/.test(text) && Number(text) <= 0xffff) return Number(text);
  } catch {
    // Reported below.
  }
  throw damaged(path, 'port');
}
