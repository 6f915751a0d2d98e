// SOCKS4 and SOCKS4a, without I/O.
//
//   request    4 ‖ command ‖ port(2) ‖ IPv4(4) ‖ user id ‖ 0      and, if the address is 0.0.0.x:   name ‖ 0
//   reply      0 ‖ status ‖ port(2) ‖ IPv4(4)
import { type Address, isHostText } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { Parsed } from '../../net/gather.ts';
import { canonicalHost, ipFamily, readIpv4, writeIpv4 } from '../../net/ip.ts';
import type { Message } from './socks5.ts';

const FIXED_BYTES = 8;
/** The protocol sets no limit. This allows 255 bytes each for the user id and the name. */
export const MAX_REQUEST_BYTES = FIXED_BYTES + 2 * 256;

export const STATUS = { granted: 90, rejected: 91, userRefused: 93 } as const;

/** Skips the user id, which proves nothing. */
export function readRequest(bytes: Buffer): Parsed<Message> | undefined {
  let end = bytes.indexOf(0, FIXED_BYTES) + 1;
  if (end === 0) return undefined;
  let host = readIpv4(bytes, 4);
  if (bytes.readUIntBE(4, 3) === 0 && bytes[7] !== 0) {
    const nameAt = end;
    end = bytes.indexOf(0, nameAt) + 1;
    if (end === 0) return undefined;
    host = bytes.toString('latin1', nameAt, end - 1);
    if (!isHostText(host)) throw new NetError('EPROTO', 'the host name is empty, too long or holds unprintable bytes');
  }
  const address = { host: canonicalHost(host), port: bytes.readUInt16BE(2) };
  return { value: { code: bytes.readUInt8(1), address }, end };
}

/** A host that is not IPv4 is written as zeros, which a client reads as the proxy's own address. */
export function encodeReply(status: number, address?: Address): Buffer {
  const out = Buffer.alloc(FIXED_BYTES);
  out[1] = status;
  out.writeUInt16BE(address?.port ?? 0, 2);
  if (address && ipFamily(address.host) === 4) writeIpv4(address.host, out, 4);
  return out;
}
