// The port that the kernel would deliver an IP packet to, however it is fragmented or wrapped in extension headers.
import { TCP, UDP } from '../tun/packets.ts';

const FRAGMENT = 44;
/** Hop-by-hop options, routing and destination options: next header(1) ‖ length in eights, less one(1) ‖ … */
const EXTENSIONS = [0, 43, 60];

/**
 * `none`: another protocol, or a later fragment, which is nothing without the first. That cannot overwrite the ports:
 * in IPv4 it starts after them, and in IPv6 the kernel drops fragments that overlap (RFC 5722).
 * `hidden`: the headers do not end in this packet, so another fragment may hold the port (RFC 7112).
 */
type TargetPort = number | 'none' | 'hidden';

/** `packet` holds a whole fixed header. */
export function targetPortOf(packet: Buffer): TargetPort {
  const first = packet[0] as number;
  const isIpv4 = first >> 4 === 4;
  if (isIpv4 && packet.readUInt16BE(6) & 0x1fff) return 'none';
  // The kernel cuts off what follows the stated length, so that may be a decoy.
  const end = Math.min(packet.length, isIpv4 ? packet.readUInt16BE(2) : 40 + packet.readUInt16BE(4));
  let protocol = packet[isIpv4 ? 9 : 6] as number;
  let at = isIpv4 ? (first & 15) * 4 : 40;
  while (!isIpv4 && (protocol === FRAGMENT || EXTENSIONS.includes(protocol))) {
    if (at + 8 > end) return 'hidden';
    if (protocol === FRAGMENT && packet.readUInt16BE(at + 2) & 0xfff8) return 'none';
    const size = protocol === FRAGMENT ? 8 : 8 + 8 * (packet[at + 1] as number);
    protocol = packet[at] as number;
    at += size;
  }
  if (protocol !== TCP && protocol !== UDP) return 'none';
  return at + 4 > end ? 'hidden' : packet.readUInt16BE(at + 2);
}
