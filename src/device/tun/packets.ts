// IP packets that hold TCP or UDP: reading them, readdressing them in place, and making UDP ones.
import type { Address } from '../../net/address.ts';
import { ipBytes, readIpv4, readIpv6 } from '../../net/ip.ts';

export const TCP = 6;
export const UDP = 17;
export const FLAGS = { fin: 1, syn: 2, reset: 4, ack: 16 } as const;

const HOP_BY_HOP = 0;
const FRAGMENT = 44;
const DESTINATION_OPTIONS = 60;
const HOP_LIMIT = 64;
const UDP_HEADER_BYTES = 8;

export interface Layout {
  readonly family: 4 | 6;
  readonly protocol: typeof TCP | typeof UDP;
  /** Where the TCP or UDP header starts. */
  readonly start: number;
}

export type Refusal = 'malformed' | 'fragment' | 'unsupported';

/** The source's address lies here, and the destination's right after it. */
const addressesAt = (family: 4 | 6): number => (family === 4 ? 12 : 8);
const addressBytes = (family: 4 | 6): number => (family === 4 ? 4 : 16);

function layoutOf(packet: Buffer, family: 4 | 6, protocol: number, start: number): Layout | Refusal {
  if (protocol !== TCP && protocol !== UDP) return 'unsupported';
  if (packet.length < start + (protocol === TCP ? 20 : UDP_HEADER_BYTES)) return 'malformed';
  if (packet.readUInt16BE(start) === 0 || packet.readUInt16BE(start + 2) === 0) return 'malformed';
  const first = packet[addressesAt(family) + addressBytes(family)] as number;
  // Multicast and broadcast end at the link.
  if (first >= (family === 4 ? 224 : 255)) return 'unsupported';
  return { family, protocol, start };
}

export function readLayout(packet: Buffer): Layout | Refusal {
  const first = packet[0] ?? 0;
  if (first >> 4 === 4) {
    const start = (first & 15) * 4;
    if (start < 20 || packet.length < start || packet.readUInt16BE(2) !== packet.length) return 'malformed';
    return packet.readUInt16BE(6) & 0x3fff ? 'fragment' : layoutOf(packet, 4, packet[9] as number, start);
  }
  if (first >> 4 !== 6 || packet.length < 40 || 40 + packet.readUInt16BE(4) !== packet.length) return 'malformed';
  let protocol = packet[6] as number;
  let start = 40;
  while (protocol === HOP_BY_HOP || protocol === DESTINATION_OPTIONS) {
    if (packet.length < start + 8) return 'malformed';
    protocol = packet[start] as number;
    start += 8 + 8 * (packet[start + 1] as number);
  }
  return protocol === FRAGMENT ? 'fragment' : layoutOf(packet, 6, protocol, start);
}

/** A packet's ends are source ‖ destination ‖ source port(2) ‖ destination port(2), here as Latin-1. */
export function readEnds(packet: Buffer, { family, start }: Layout): string {
  const at = addressesAt(family);
  return packet.toString('latin1', at, at + 2 * addressBytes(family)) + packet.toString('latin1', start, start + 4);
}

/** Both are IP addresses of one family. */
export function endsOf(source: Address, target: Address): string {
  const hosts = [source, target].map(({ host }) => (ipBytes(host) as Buffer).toString('latin1')).join('');
  return hosts + String.fromCharCode(source.port >> 8, source.port & 255, target.port >> 8, target.port & 255);
}

export function readAddresses(packet: Buffer, { family, start }: Layout): [source: Address, target: Address] {
  const read = family === 4 ? readIpv4 : readIpv6;
  const at = addressesAt(family);
  return [
    { host: read(packet, at), port: packet.readUInt16BE(start) },
    { host: read(packet, at + addressBytes(family)), port: packet.readUInt16BE(start + 2) },
  ];
}

/** The ends of the packets that go the other way. */
export function reversed(ends: string): string {
  const size = (ends.length - 4) / 2;
  return ends.slice(size, -4) + ends.slice(0, size) + ends.slice(-2) + ends.slice(-4, -2);
}

function fold(sum: number): number {
  const once = (sum & 0xffff) + (sum >>> 16);
  return (once & 0xffff) + (once >>> 16);
}

function sumOf(bytes: Buffer, from: number, to: number): number {
  let sum = 0;
  let at = from;
  for (; at + 1 < to; at += 2) sum += ((bytes[at] as number) << 8) | (bytes[at + 1] as number);
  return at < to ? sum + ((bytes[at] as number) << 8) : sum;
}

/** Writes `count` bytes of `ends`, and returns what that adds to a checksum's sum (RFC 1624). */
function replace(packet: Buffer, at: number, ends: string, from: number, count: number): number {
  let change = 0;
  for (let i = 0; i < count; i += 2) {
    const word = (ends.charCodeAt(from + i) << 8) | ends.charCodeAt(from + i + 1);
    change += (packet.readUInt16BE(at + i) ^ 0xffff) + word;
    packet.writeUInt16BE(word, at + i);
  }
  return change;
}

function adjust(packet: Buffer, at: number, change: number): void {
  packet.writeUInt16BE(fold((packet.readUInt16BE(at) ^ 0xffff) + change) ^ 0xffff, at);
}

/** Gives a TCP packet other ends without reading its payload, so a checksum that was wrong stays wrong. */
export function readdress(packet: Buffer, { family, start }: Layout, ends: string): void {
  const size = 2 * addressBytes(family);
  const change = replace(packet, addressesAt(family), ends, 0, size);
  if (family === 4) adjust(packet, 10, change);
  adjust(packet, start + 16, change + replace(packet, start, ends, size, 4));
}

export const flagsOf = (packet: Buffer, { start }: Layout): number => packet[start + 13] as number;

function udpSum(packet: Buffer, family: 4 | 6, start: number, end: number): number {
  const at = addressesAt(family);
  return fold(sumOf(packet, at, at + 2 * addressBytes(family)) + UDP + (end - start) + sumOf(packet, start, end));
}

/** Nothing if the length or the checksum is wrong. The kernel does not check those of a datagram that it forwards. */
export function readPayload(packet: Buffer, { family, start }: Layout): Buffer | undefined {
  const end = start + packet.readUInt16BE(start + 4);
  if (end < start + UDP_HEADER_BYTES || end > packet.length) return undefined;
  const isSound = packet.readUInt16BE(start + 6) === 0 ? family === 4 : udpSum(packet, family, start, end) === 0xffff;
  return isSound ? packet.subarray(start + UDP_HEADER_BYTES, end) : undefined;
}

let lastId = 0;

/** Makes a UDP packet in `out`. Nothing unless both hosts are addresses of one family and the payload fits. */
export function writeDatagram(out: Buffer, source: Address, target: Address, payload: Buffer): Buffer | undefined {
  const [from, to] = [ipBytes(source.host), ipBytes(target.host)];
  if (!from || from.length !== to?.length) return undefined;
  const family = from.length === 4 ? 4 : 6;
  const start = family === 4 ? 20 : 40;
  const end = start + UDP_HEADER_BYTES + payload.length;
  const counted = family === 4 ? end : end - start;
  if (counted > 0xffff) return undefined;

  out.fill(0, 0, start + UDP_HEADER_BYTES);
  out.set(from, addressesAt(family));
  out.set(to, addressesAt(family) + from.length);
  if (family === 4) {
    // The kernel may fragment it on its way to another machine, so it needs an id.
    lastId = (lastId + 1) & 0xffff;
    out[0] = 0x45;
    out.writeUInt16BE(counted, 2);
    out.writeUInt16BE(lastId, 4);
    out[8] = HOP_LIMIT;
    out[9] = UDP;
    out.writeUInt16BE(fold(sumOf(out, 0, start)) ^ 0xffff, 10);
  } else {
    out[0] = 0x60;
    out.writeUInt16BE(counted, 4);
    out[6] = UDP;
    out[7] = HOP_LIMIT;
  }
  out.writeUInt16BE(source.port, start);
  out.writeUInt16BE(target.port, start + 2);
  out.writeUInt16BE(end - start, start + 4);
  out.set(payload, start + UDP_HEADER_BYTES);
  out.writeUInt16BE(udpSum(out, family, start, end) ^ 0xffff || 0xffff, start + 6);
  return out.subarray(0, end);
}
