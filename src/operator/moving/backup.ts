// A backup:
//
//   "WINNOWBK" | version, 1 byte | 0 |                          gzip of the lines
//   "WINNOWBK" | version, 1 byte | 1 | salt, 16 | nonce, 12 |   the same under AES-256-GCM | tag, 16
//
// The tag covers all before it. Each line is JSON, `[kind, record]`, so neither end holds the whole text at once.
import { createCipheriv, createDecipheriv, randomBytes, scrypt } from 'node:crypto';
import { pipeline } from 'node:stream/promises';
import { createGunzip, createGzip } from 'node:zlib';
import { codeOf, UsageError } from '../../base/errors.ts';
import { History } from '../store/history.ts';
import type { Contents, Store } from '../store/store.ts';

const MAGIC = Buffer.from('WINNOWBK');
const VERSION = 1;
const [PLAIN, ENCRYPTED] = [0, 1];
const SALT_AT = MAGIC.length + 2;
const NONCE_AT = SALT_AT + 16;
const SEALED_AT = NONCE_AT + 12;
const TAG_BYTES = 16;
/** Fixed by the version, so that a file cannot ask for more. It takes 32 MiB, which a small server can spare. */
const SCRYPT = { N: 2 ** 15, r: 8, p: 3, maxmem: 2 ** 26 };

/** Of a file, and of the text in it. A year of 10,000 busy keys is about a fifth of this. */
export const MAX_BACKUP_BYTES = 512 * 2 ** 20;
const MAX_LINE_BYTES = 16 * 2 ** 20;
const PIECE_BYTES = 64 * 1024;
const NEWLINE = 0x0a;

export interface Backup extends Contents {
  /** The port in the links that were handed out. The settings lack it if `--listen` gave it. */
  readonly servedPort?: number;
}

export const isBackup = (bytes: Buffer): boolean => bytes.subarray(0, MAGIC.length).equals(MAGIC);

/** Throws unless `bytes` starts like a backup that this version can read. */
export function needsPassphrase(bytes: Buffer): boolean {
  if (!isBackup(bytes)) throw new UsageError('this is not a backup of winnow');
  const [version, protection] = bytes.subarray(MAGIC.length);
  if (version !== undefined && version > VERSION) {
    throw new UsageError(`this backup was made by a newer winnow (format ${version}): upgrade winnow`);
  }
  if (version !== VERSION || (protection !== PLAIN && protection !== ENCRYPTED)) {
    throw new UsageError('the backup is damaged or cut short');
  }
  return protection === ENCRYPTED;
}

function deriveKey(passphrase: string, head: Buffer): Promise<Buffer> {
  if (passphrase.trim() === '') throw new UsageError('the passphrase is empty');
  // The same words must give the same key from a browser, a terminal and a file.
  const words = passphrase.trim().normalize('NFKC');
  return new Promise((resolve, reject) =>
    scrypt(words, head.subarray(SALT_AT, NONCE_AT), 32, SCRYPT, (error, key) => (error ? reject(error) : resolve(key))),
  );
}

function* recordsOf({ keys, usage, invites, apiKeys, ...server }: Backup): Generator<[string, unknown]> {
  yield ['server', server];
  for (const key of keys) yield ['key', key];
  for (const [keyId, days] of History.of(usage).byKey) yield ['usage', { keyId, days: Array.from(days) }];
  for (const invite of invites) yield ['invite', invite];
  for (const apiKey of apiKeys) yield ['apiKey', apiKey];
}

function* textOf(backup: Backup): Generator<string> {
  let [piece, size] = ['', 0];
  for (const record of recordsOf(backup)) {
    const line = `${JSON.stringify(record)}\n`;
    const bytes = Buffer.byteLength(line);
    size += bytes;
    if (size > MAX_BACKUP_BYTES || bytes > MAX_LINE_BYTES) throw new Error('the store is too large for a backup');
    piece += line;
    if (piece.length < PIECE_BYTES) continue;
    yield piece;
    piece = '';
  }
  yield piece;
}

/** The store as of one moment, while others go on writing to it. */
export async function makeBackup(store: Store, passphrase?: string): Promise<Buffer> {
  const protection = passphrase === undefined ? [PLAIN] : [ENCRYPTED, ...randomBytes(SEALED_AT - SALT_AT)];
  const head = Buffer.from([...MAGIC, VERSION, ...protection]);
  const key = passphrase === undefined ? undefined : await deriveKey(passphrase, head);
  const cipher = key && createCipheriv('aes-256-gcm', key, head.subarray(NONCE_AT)).setAAD(head);
  const parts: Buffer[] = [head];
  // Most of it is digits, on which a higher level spends much and gains little.
  const gzip = createGzip({ level: 1, chunkSize: PIECE_BYTES });
  const backup = { ...(await store.dump()), servedPort: (await store.nodes())[0]?.port };
  await pipeline(textOf(backup), gzip, async (chunks: AsyncIterable<Buffer>) => {
    for await (const chunk of chunks) parts.push(cipher ? cipher.update(chunk) : chunk);
  });
  if (cipher) parts.push(cipher.final(), cipher.getAuthTag());
  return Buffer.concat(parts);
}

async function decrypt(bytes: Buffer, passphrase: string | undefined): Promise<Buffer> {
  if (passphrase === undefined) throw new UsageError('the backup is encrypted: give its passphrase');
  if (bytes.length < SEALED_AT + TAG_BYTES) throw new UsageError('the backup is damaged or cut short');
  const head = bytes.subarray(0, SEALED_AT);
  const decipher = createDecipheriv('aes-256-gcm', await deriveKey(passphrase, head), head.subarray(NONCE_AT));
  const packed = decipher.setAAD(head).update(bytes.subarray(SEALED_AT, -TAG_BYTES));
  try {
    decipher.setAuthTag(bytes.subarray(-TAG_BYTES)).final();
  } catch {
    throw new UsageError('the passphrase is wrong, or the backup is damaged');
  }
  return packed;
}

async function* linesOf(packed: Buffer, maxBytes: number): AsyncGenerator<string> {
  const gunzip = createGunzip({ chunkSize: PIECE_BYTES });
  gunzip.end(packed);
  let [size, lineSize] = [0, 0];
  let parts: Buffer[] = [];
  try {
    for await (let chunk of gunzip as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > maxBytes) throw new UsageError('the backup unpacks to more than winnow ever writes');
      for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE)) {
        yield Buffer.concat([...parts, chunk.subarray(0, end)]).toString();
        [parts, lineSize, chunk] = [[], 0, chunk.subarray(end + 1)];
      }
      parts.push(chunk);
      lineSize += chunk.length;
      if (lineSize > MAX_LINE_BYTES) throw new UsageError('the backup holds a longer line than winnow ever writes');
    }
  } catch (error) {
    throw codeOf(error)?.startsWith('Z_') ? new UsageError('the backup is damaged or cut short') : error;
  }
  if (lineSize > 0) throw new UsageError('the backup is damaged or cut short');
}

/** Checks all of it. With a passphrase it has to be encrypted, since anybody could have put a plain one in its place. */
export async function readBackup(bytes: Buffer, passphrase?: string, maxBytes = MAX_BACKUP_BYTES): Promise<Backup> {
  const isEncrypted = needsPassphrase(bytes);
  if (!isEncrypted && passphrase !== undefined) {
    throw new UsageError('this backup is not encrypted: if you expect that, restore it without a passphrase');
  }
  const packed = isEncrypted ? await decrypt(bytes, passphrase) : bytes.subarray(SALT_AT);
  const { parseBackup } = await import('./backup-records.ts');
  return parseBackup(linesOf(packed, maxBytes));
}
