import { isIPv4 } from 'node:net';

const LONGEST_IPV6 = 45;
const GROUPS = /^(?:[\da-f]{1,4}(?::[\da-f]{1,4})*)?(?:::(?:[\da-f]{1,4}(?::[\da-f]{1,4})*)?)?$/i;
const COLON = 58;

/** As Node's, without zones. That one is a pattern so large that compiling it shows in the time a command takes to start. */
function isIPv6(host: string): boolean {
  if (host.length > LONGEST_IPV6) return false;
  const last = host.lastIndexOf(':') + 1;
  const text = host.includes('.') && isIPv4(host.slice(last)) ? `${host.slice(0, last)}0:0` : host;
  if (!GROUPS.test(text)) return false;
  let groups = 0;
  for (let i = 0; i < text.length; i++) {
    if (text.charCodeAt(i) !== COLON && (i === 0 || text.charCodeAt(i - 1) === COLON)) groups++;
  }
  return text.includes('::') ? groups < 8 : groups === 8;
}

/** Several layers ask about each datagram's target in turn. */
let lastIpv4 = '0.0.0.0';

/** 4 or 6 for an IP address in its usual notation; 0 for anything else, `0x7f.1` and `fe80::1%eth0` included. */
export function ipFamily(host: string): 0 | 4 | 6 {
  if (host === lastIpv4 || isIPv4(host)) {
    lastIpv4 = host;
    return 4;
  }
  return host.includes(':') && isIPv6(host) ? 6 : 0;
}

/** Writes the 4 bytes of a valid IPv4 address. */
export function writeIpv4(host: string, out: Uint8Array, offset: number): void {
  let at = offset;
  let value = 0;
  for (let i = 0; i < host.length; i++) {
    const digit = host.charCodeAt(i) - 48;
    if (digit >= 0) value = value * 10 + digit;
    else {
      out[at++] = value;
      value = 0;
    }
  }
  out[at] = value;
}

function groupBytes(groups: string): number[] {
  if (groups === '') return [];
  return groups.split(':').flatMap((group) => {
    if (group.includes('.')) return group.split('.').map(Number);
    const value = Number.parseInt(group, 16);
    return [value >> 8, value & 0xff];
  });
}

/** The 4 or 16 bytes of an IP address, or nothing for a name. */
export function ipBytes(host: string): Buffer | undefined {
  const family = ipFamily(host);
  if (family === 0) return undefined;
  const bytes = Buffer.alloc(family === 4 ? 4 : 16);
  if (family === 4) writeIpv4(host, bytes, 0);
  else {
    const [head = '', tail = ''] = host.split('::');
    const last = groupBytes(tail);
    bytes.set(groupBytes(head));
    bytes.set(last, 16 - last.length);
  }
  return bytes;
}

// Datagrams name the same few addresses again and again. A kept text is neither built nor hashed a second time.
const RECENT_BITS = 10;
const recentNumbers = new Int32Array(2 ** RECENT_BITS);
const recentTexts = new Array<string>(2 ** RECENT_BITS).fill('0.0.0.0');

export function readIpv4(bytes: Buffer, at: number): string {
  const number = bytes.readInt32BE(at);
  const slot = Math.imul(number, 0x9e3779b1) >>> (32 - RECENT_BITS);
  if (recentNumbers[slot] !== number) {
    recentNumbers[slot] = number;
    recentTexts[slot] = `${bytes[at]}.${bytes[at + 1]}.${bytes[at + 2]}.${bytes[at + 3]}`;
  }
  return recentTexts[slot] as string;
}

/** The text of RFC 5952, except that an IPv4-mapped address is written as the IPv4 address it stands for. */
export function readIpv6(bytes: Buffer, at: number): string {
  if (bytes.readInt32BE(at + 8) === 0xffff && bytes.readInt32BE(at) === 0 && bytes.readInt32BE(at + 4) === 0) {
    return readIpv4(bytes, at + 12);
  }
  const groups: string[] = [];
  let zeros = 0;
  let longest = 1;
  let longestEnd = 0;
  for (let i = 0; i < 8; i++) {
    const value = bytes.readUInt16BE(at + 2 * i);
    groups.push(value.toString(16));
    zeros = value === 0 ? zeros + 1 : 0;
    if (zeros > longest) [longest, longestEnd] = [zeros, i + 1];
  }
  if (longestEnd === 0) return groups.join(':');
  return `${groups.slice(0, longestEnd - longest).join(':')}::${groups.slice(longestEnd).join(':')}`;
}

/** One spelling for each IP address, so that text comparison is address comparison. Names are left alone. */
export function canonicalHost(host: string): string {
  const bytes = host.includes(':') ? ipBytes(host) : undefined;
  return bytes ? readIpv6(bytes, 0) : host;
}

export function isUnspecified(host: string): boolean {
  return host === '::' || host === '0.0.0.0';
}

export function isLoopback(host: string): boolean {
  return host === '::1' || (host.startsWith('127.') && isIPv4(host));
}

/** One subscriber has a whole IPv6 /64. */
export function networkOf(address: string): string {
  const host = canonicalHost(address.replace(/%.*/, ''));
  return ipBytes(host)?.toString('hex', 0, 8) ?? host;
}
