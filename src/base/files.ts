import { randomUUID } from 'node:crypto';
import { closeSync, createReadStream, openSync, readSync, statSync } from 'node:fs';
import { mkdir, rename, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf, messageOf } from './errors.ts';
import { encodingOf } from './text.ts';

export const FOLDER_STAMP = 'folder';
const READ_BYTES = 64 * 1024;
const READ_PROBLEMS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EACCES: 'this user may not read it',
  EISDIR: 'it is a folder',
};

/** Leaves out the path, which a system error's own message holds: a mistaken path may be a secret. */
export function whyUnreadable(error: unknown): string {
  const code = codeOf(error);
  return code ? (READ_PROBLEMS[code] ?? code) : messageOf(error);
}

/** Changes whenever the file does, or is replaced. */
export function stampOf(path: string): string {
  try {
    const stats = statSync(path);
    return stats.isDirectory() ? FOLDER_STAMP : [stats.dev, stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join();
  } catch (error) {
    return codeOf(error) ?? 'unreadable';
  }
}

/** A file, or standard input for `-`. Returns nothing if it holds more than `limit` bytes. */
export async function readWhole(path: string, limit: number): Promise<Buffer | undefined> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of path === '-' ? process.stdin : createReadStream(path)) {
    size += chunk.length;
    if (size > limit) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** The text of a system file's first `limit` bytes. Unlike `decodeText`, it lets a bad byte spoil only its own line. */
export function readTextHead(path: string, limit: number): string {
  const file = openSync(path, 'r');
  const chunks: Buffer[] = [];
  try {
    const buffer = Buffer.allocUnsafe(READ_BYTES);
    for (let left = limit; left > 0; ) {
      const length = readSync(file, buffer, 0, Math.min(left, READ_BYTES), null);
      if (length === 0) break;
      chunks.push(Buffer.from(buffer.subarray(0, length)));
      left -= length;
    }
  } finally {
    closeSync(file);
  }
  const bytes = Buffer.concat(chunks);
  return new TextDecoder(encodingOf(bytes)).decode(bytes);
}

/** For its owner alone, and whole or not at all. Makes the folder. */
export async function replacePrivately(path: string, content: string | Buffer): Promise<void> {
  const draft = `${path}.${randomUUID()}.tmp`;
  try {
    await mkdir(dirname(draft), { recursive: true, mode: 0o700 });
    await writeFile(draft, content, { mode: 0o600, flush: true });
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true }).catch(() => {});
    throw error;
  }
}
