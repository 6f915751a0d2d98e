// What a client opens with. The parts in brackets come together or not at all.
//   [prefix ‖ terminator] ‖ seed(16) ‖ RC4(magic u32 ‖ length u32 ‖ padding ‖ [1 u16 ‖ length u16 ‖ name])
import { randomBytes, randomInt } from 'node:crypto';
import type { Transform } from '../../crypto/stream-ciphers.ts';
import { NetError } from '../../net/errors.ts';
import type { Parser } from '../../net/gather.ts';
import { HEAD_BYTES, MAX_NAME_BYTES } from './prefix.ts';

export const SEED_BYTES = 16;
const MAGIC = 0x0bf5ca7e;
/** Psiphon's server seeds its own random choices with this much. */
const LEAST_PADDING_BYTES = 32;
const MAX_PADDING_BYTES = 8192;
const NAME_VERSION = 1;

/** What follows the seed, before RC4. */
export function seedMessage(prefixName: Buffer | undefined): Buffer {
  const padding = randomBytes(randomInt(LEAST_PADDING_BYTES, MAX_PADDING_BYTES + 1));
  const fields = Buffer.alloc(12);
  fields.writeUInt32BE(MAGIC);
  fields.writeUInt32BE(padding.length, 4);
  fields.writeUInt16BE(NAME_VERSION, 8);
  fields.writeUInt16BE(prefixName?.length ?? 0, 10);
  return Buffer.concat([fields.subarray(0, 8), padding, ...(prefixName ? [fields.subarray(8), prefixName] : [])]);
}

/** Nothing unless `head` is a seed and a valid start of its message. */
export function paddingLength(head: Buffer, reveal: Transform): number | undefined {
  const fields = reveal(head.subarray(SEED_BYTES, HEAD_BYTES));
  const length = fields.readUInt32BE(4);
  return fields.readUInt32BE() === MAGIC && length <= MAX_PADDING_BYTES ? length : undefined;
}

/** Reads the padding that starts at `from`, and the prefix's name if there was a prefix. For one use. */
export function restParser(from: number, padding: number, hasName: boolean, reveal: Transform): Parser<string> {
  const nameAt = from + padding + (hasName ? 4 : 0);
  let end: number | undefined;
  return (bytes) => {
    if (bytes.length < nameAt) return undefined;
    if (end === undefined) {
      const fields = reveal(bytes.subarray(from, nameAt)).subarray(padding);
      if (hasName && (fields.readUInt16BE() !== NAME_VERSION || fields.readUInt16BE(2) > MAX_NAME_BYTES)) {
        throw new NetError('EPROTO', "the prefix's name is malformed");
      }
      end = nameAt + (hasName ? fields.readUInt16BE(2) : 0);
    }
    return bytes.length < end ? undefined : { value: reveal(bytes.subarray(nameAt, end)).toString(), end };
  };
}
