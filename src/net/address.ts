import { UsageError } from '../base/errors.ts';
import { NetError } from './errors.ts';
import type { Parsed } from './gather.ts';
import { canonicalHost, ipBytes, ipFamily, isLoopback, isUnspecified, readIpv4, readIpv6, writeIpv4 } from './ip.ts';

/** `host` is a name, or an IP address as `canonicalHost` spells it, without brackets. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

export function formatAddress({ host, port }: Address): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Whether `host` can travel in every protocol's header: 1 to 255 printable ASCII characters, none of them a space. */
export function isHostText(host: string): boolean {
  return /^[!-~]{1,255}$/.test(host);
}

export function parsePort(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) <= 0xffff) return Number(text);
  throw new UsageError(`"${text}" is not a port: use a number from 0 to 65535`);
}

/** Reads a name or an IP address as a person writes it, an IPv6 address with or without brackets. */
export function parseHost(text: string): string {
  const bare = /^\[(.*:.*)\]$/.exec(text)?.[1] ?? text;
  if (ipFamily(bare) !== 0) return canonicalHost(bare);
  if (/^(?=.{1,254}$)([\w-]{1,63}\.)*[\w-]{1,63}\.?$/.test(text) && !/^[\d.]+$/.test(text)) return text;
  throw new UsageError(`"${text}" is not a host name or an IP address`);
}

export function parseLinkHost(text: string): string {
  const host = parseHost(text);
  if (isUnspecified(host))
    throw new UsageError(`no client can reach ${host}: give the server's public name or address`);
  return host;
}

/** Reads `host:port` or `[IPv6]:port`. With `defaultHost`, the host may be left out, as in `:8388`. */
export function parseAddress(text: string, defaultHost?: string): Address {
  const [, host, port] = /^(\[.*\]|[^:]*):([^:]*)$/.exec(text.trim()) ?? [];
  if (host === undefined || port === undefined || (host === '' && defaultHost === undefined)) {
    throw new UsageError(`"${text}" is not an address: write host:port, or [IPv6]:port`);
  }
  return { host: parseHost(host || (defaultHost ?? '')), port: parsePort(port) };
}

/** Whether only this machine can reach an inbound's `listen`. */
export function listensOnLoopback(listen: string): boolean {
  const { host } = parseAddress(listen, '::');
  return isLoopback(host) || host === 'localhost' || host === 'lo';
}

// The address format of SOCKS5, which Shadowsocks shares: type(1) ‖ host ‖ port(2).
const IPV4 = 1;
const NAME = 3;
const IPV6 = 4;
export const MAX_ADDRESS_BYTES = 1 + 1 + 255 + 2;

/** Returns the offset after the address. */
export function writeAddress({ host, port }: Address, out: Buffer, offset: number): number {
  const family = ipFamily(host);
  let end: number;
  if (family === 4) {
    out[offset] = IPV4;
    writeIpv4(host, out, offset + 1);
    end = offset + 5;
  } else if (family === 6) {
    out[offset] = IPV6;
    ipBytes(host)?.copy(out, offset + 1);
    end = offset + 17;
  } else {
    out[offset] = NAME;
    out.writeUInt8(host.length, offset + 1);
    end = offset + 2 + out.write(host, offset + 2, 'latin1');
  }
  return out.writeUInt16BE(port, end);
}

export function encodeAddress(address: Address): Buffer {
  const out = Buffer.allocUnsafe(MAX_ADDRESS_BYTES);
  return out.subarray(0, writeAddress(address, out, 0));
}

/** Returns nothing while the address is incomplete, and throws if it can never be valid. */
export function readAddress(bytes: Buffer, offset = 0): Parsed<Address> | undefined {
  const type = bytes[offset];
  if (type === undefined) return undefined;
  if (type !== IPV4 && type !== IPV6 && type !== NAME) throw new NetError('EPROTO', `unknown address type ${type}`);
  const portAt = offset + 1 + (type === IPV4 ? 4 : type === IPV6 ? 16 : 1 + (bytes[offset + 1] ?? 0));
  if (bytes.length < portAt + 2) return undefined;

  let host: string;
  if (type === IPV4) host = readIpv4(bytes, offset + 1);
  else if (type === IPV6) host = readIpv6(bytes, offset + 1);
  else {
    host = bytes.toString('latin1', offset + 2, portAt);
    if (!isHostText(host)) throw new NetError('EPROTO', 'the host name is empty or holds unprintable bytes');
    host = canonicalHost(host);
  }
  return { value: { host, port: bytes.readUInt16BE(portAt) }, end: portAt + 2 };
}
