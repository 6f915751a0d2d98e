import { isAbsolute } from 'node:path';
import { UsageError } from '../base/errors.ts';
import { type Address, parseAddress } from '../net/address.ts';

/** What Linux has room for in a socket's address. */
const MAX_PATH_BYTES = 107;

/** A UDP address, or the path of a Unix datagram socket. */
export function parseManagerAddress(text: string): Address | string {
  if (!isAbsolute(text)) {
    if (text.includes(':')) return parseAddress(text);
    throw new UsageError(`"${text}" is neither host:port nor the absolute path of a Unix socket`);
  }
  if (Buffer.byteLength(text) <= MAX_PATH_BYTES) return text;
  throw new UsageError(`the path of a Unix socket can have at most ${MAX_PATH_BYTES} bytes`);
}
