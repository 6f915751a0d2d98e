import { closeSync, openSync, readSync } from 'node:fs';
import { encodingOf } from './text.ts';

const READ_BYTES = 64 * 1024;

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
