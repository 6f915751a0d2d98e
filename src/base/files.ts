import { closeSync, openSync, readSync } from 'node:fs';

const READ_BYTES = 64 * 1024;

/** The text of a file's first `limit` bytes, from UTF-8 or, after its byte-order mark, UTF-16. */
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
  const mark = bytes.toString('hex', 0, 2);
  return new TextDecoder(mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8').decode(bytes);
}
