// prefix(24 or more) ‖ terminator(16). The terminator is derived from the keyword and the prefix's first 24 bytes.
import { hkdfSync, randomBytes } from 'node:crypto';
import { UsageError } from '../../base/errors.ts';
import { NetError } from '../../net/errors.ts';

export type Direction = 'client_to_server' | 'server_to_client';

/** Also the length of a seed with its magic and padding length. */
export const HEAD_BYTES = 24;
export const MAX_NAME_BYTES = 4096;
const TERMINATOR_BYTES = 16;
const MAX_SEARCH_BYTES = 65_536;
const MAX_PREFIX_BYTES = 32_768;

export function parsePrefix(text: string): Buffer {
  const prefix = Buffer.from(text, 'latin1');
  if (prefix.toString('latin1') !== text) throw new UsageError('a prefix may hold only characters up to U+00FF');
  if (prefix.length > MAX_PREFIX_BYTES) throw new UsageError(`a prefix may have at most ${MAX_PREFIX_BYTES} bytes`);
  return prefix;
}

export function parsePrefixName(text: string): Buffer {
  const name = Buffer.from(text);
  if (name.length > MAX_NAME_BYTES) throw new UsageError(`a prefix's name may have at most ${MAX_NAME_BYTES} bytes`);
  return name;
}

function terminatorOf(keyword: string, prefix: Buffer, direction: Direction): Buffer {
  return Buffer.from(hkdfSync('sha256', keyword, prefix.subarray(0, HEAD_BYTES), direction, TERMINATOR_BYTES));
}

export function terminated(keyword: string, prefix: Buffer, direction: Direction): Buffer {
  const filled = Buffer.concat([prefix, randomBytes(Math.max(0, HEAD_BYTES - prefix.length))]);
  return Buffer.concat([filled, terminatorOf(keyword, filled, direction)]);
}

/** Takes bytes from a connection's first on. Returns nothing until the terminator has passed, then what follows it. */
export type PrefixSkipper = (bytes: Buffer) => Buffer | undefined;

export function prefixSkipper(keyword: string, direction: Direction): PrefixSkipper {
  let terminator: Buffer | undefined;
  let tail = Buffer.alloc(0);
  let searched = 0;
  return (bytes) => {
    tail = Buffer.concat([tail, bytes]);
    searched += bytes.length;
    if (!terminator) {
      if (tail.length < HEAD_BYTES) return undefined;
      terminator = terminatorOf(keyword, tail, direction);
      tail = tail.subarray(HEAD_BYTES);
    }
    const at = tail.indexOf(terminator);
    if (at >= 0) return tail.subarray(at + TERMINATOR_BYTES);
    if (searched > HEAD_BYTES + MAX_SEARCH_BYTES) throw new NetError('EPROTO', 'the prefix has no terminator');
    tail = Buffer.from(tail.subarray(1 - TERMINATOR_BYTES));
    return undefined;
  };
}
