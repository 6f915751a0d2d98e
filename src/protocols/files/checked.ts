// A file in a folder named `sha256-HASH` is served only while it has that hash. The path says so, not a setting, so no
// way of serving the folder can forget it.
import { createHash } from 'node:crypto';
import type { FileHandle } from 'node:fs/promises';
import { NetError } from '../../net/errors.ts';

const CHUNK_BYTES = 64 * 1024;

export const folderFor = (sha256: string): string => `sha256-${sha256}`;
export const hashInName = (folder = ''): string | undefined =>
  /^sha256-([0-9a-f]{64})$/i.exec(folder)?.[1]?.toLowerCase();

export interface Content {
  readonly handle: FileHandle;
  readonly stats: { readonly size: number };
  readonly sha256?: string;
}

/** Throws in place of the last chunk if the hash is wrong, so a file that changes while it is sent never arrives whole. */
export async function* chunksOf({ handle, stats: { size }, sha256 }: Content): AsyncGenerator<Buffer> {
  const hash = sha256 === undefined ? undefined : createHash('sha256');
  let position = 0;
  do {
    const chunk = Buffer.allocUnsafe(Math.min(size - position, CHUNK_BYTES));
    const { bytesRead } = await handle.read(chunk, 0, chunk.length, position);
    if (bytesRead === 0 && size > 0) throw new NetError('ECONNRESET', 'the file became shorter while it was sent');
    position += bytesRead;
    hash?.update(chunk.subarray(0, bytesRead));
    if (position === size && hash?.digest('hex') !== sha256) {
      throw new NetError('ECONNRESET', 'the file does not have its SHA-256');
    }
    if (bytesRead > 0) yield chunk.subarray(0, bytesRead);
  } while (position < size);
}

export async function isIntact(content: Content): Promise<boolean> {
  try {
    for await (const _ of chunksOf(content));
    return true;
  } catch {
    return false;
  }
}
