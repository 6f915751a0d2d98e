// What `serve` settles on its first run. Links that were handed out depend on it, so nothing here ever replaces it.
import { join } from 'node:path';
import { messageOf, UsageError } from '../base/errors.ts';
import { decodeText } from '../base/text.ts';
import { DEFAULT_METHOD, findMethod } from '../protocols/shadowsocks/methods.ts';
import { generatePassword, parseSecret } from '../protocols/shadowsocks/secret.ts';
import { readOrCreate } from './data-folder.ts';
import { from, parseJsonObject } from './input.ts';

interface Key {
  readonly method: string;
  readonly password: string;
}

function checkKey(methodName: string, password: string): Key {
  const { method, identityKeys } = parseSecret(methodName, password);
  if (identityKeys.length > 1) throw new UsageError('a server takes one identity key');
  return { method: method.name, password };
}

/** `parse` throws a UsageError that says what is wrong without quoting the file. */
function parseStored<T>(bytes: Buffer, path: string, what: string, parse: (text: string) => T): T {
  try {
    return parse(decodeText(bytes, 'it'));
  } catch (error) {
    const remedy = `mend or restore it, or delete it to get a new ${what}, which ends the old link`;
    throw new Error(`${path} is damaged (${messageOf(error)}): ${remedy}`);
  }
}

function parseKey(text: string): Key {
  const { method, password } = parseJsonObject(text) ?? {};
  if (typeof method === 'string' && typeof password === 'string') return checkKey(method, password);
  throw new UsageError('it is not plain JSON of the form {"method": "…", "password": "…"}');
}

function parseStoredPort(text: string): number {
  if (/^[1-9]\d*$/.test(text.trim()) && Number(text) <= 0xffff) return Number(text);
  throw new UsageError('it is not a number from 1 to 65535');
}

/** The stored key, made from `wanted` if there is none. A stored key that contradicts `wanted` is an error. */
export async function firstKey(folder: string, wanted: Partial<Key>): Promise<Key> {
  const path = join(folder, 'key.json');
  const method = from('--method', () => findMethod(wanted.method ?? DEFAULT_METHOD));
  const create = (): string => {
    const key = from('--password', () => checkKey(method.name, wanted.password ?? generatePassword(method)));
    return `${JSON.stringify(key, null, 2)}\n`;
  };
  const key = parseStored(await readOrCreate(path, create), path, 'key', parseKey);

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
  return parseStored(bytes, path, 'port', parseStoredPort);
}
