// From a captured frame down to its TCP or UDP header. Sizes come from the headers, so a short snap length loses none.
import type { Frame } from './pcap-records.ts';

const [IPV4, IPV6] = [0x0800, 0x86dd];
const VLAN_TAGS = [0x8100, 0x88a8, 0x9100];
const [TCP, UDP, FRAGMENT] = [6, 17, 44];
/** Hop-by-hop options, routing and destination options. */
const IPV6_EXTENSIONS = [0, 43, 60];

/** By link type: the header's length, and where its EtherType is, if it has one. */
const LINKS: Record<number, { readonly header: number; readonly typeAt?: number }> = {
  0: { header: 4 }, // BSD loopback
  1: { header: 14, typeAt: 12 }, // Ethernet
  12: { header: 0 }, // raw, as most systems once numbered it
  14: { header: 0 }, // raw, as OpenBSD did
  101: { header: 0 }, // raw
  108: { header: 4 }, // OpenBSD loopback
  113: { header: 16, typeAt: 14 }, // Linux cooked v1
  228: { header: 0 }, // raw IPv4
  229: { header: 0 }, // raw IPv6
  276: { header: 20, typeAt: 0 }, // Linux cooked v2
};

export interface End {
  /** In hex: it is only ever compared. */
  readonly host: string;
  readonly port: number;
}

export interface Segment {
  readonly protocol: 'tcp' | 'udp';
  readonly from: End;
  readonly to: End;
  /** Of the payload as it was sent, and what the capture kept of it. */
  readonly size: number;
  readonly payload: Buffer;
  /** For a TCP handshake: which end opened the connection. */
  readonly opener?: 'from' | 'to';
}

interface IpPacket {
  readonly protocol: number;
  readonly hosts: readonly [string, string];
  readonly body: Buffer;
  readonly size: number;
}

export const knowsLink = (link: number): boolean => link in LINKS;

function ipStart({ link, bytes }: Frame): number | undefined {
  const known = LINKS[link];
  if (!known || bytes.length < known.header) return undefined;
  if (known.typeAt === undefined) return known.header;
  let [at, type] = [known.header, bytes.readUInt16BE(known.typeAt)];
  for (; VLAN_TAGS.includes(type) && at + 4 <= bytes.length; at += 4) type = bytes.readUInt16BE(at + 2);
  return type === IPV4 || type === IPV6 ? at : undefined;
}

// In both versions a length of 0 is left by segmentation offload, and later fragments have no ports.
function readIpv4(ip: Buffer, onWire: number): IpPacket | undefined {
  const header = (ip.readUInt8(0) & 15) * 4;
  if (header < 20 || (ip.readUInt16BE(6) & 0x1fff) !== 0) return undefined;
  const hosts = [ip.toString('hex', 12, 16), ip.toString('hex', 16, 20)] as const;
  return { protocol: ip.readUInt8(9), hosts, body: ip.subarray(header), size: (ip.readUInt16BE(2) || onWire) - header };
}

function readIpv6(ip: Buffer, onWire: number): IpPacket | undefined {
  if (ip.length < 40) return undefined;
  let [protocol, at] = [ip.readUInt8(6), 40];
  while (protocol === FRAGMENT || IPV6_EXTENSIONS.includes(protocol)) {
    if (at + 8 > ip.length || (protocol === FRAGMENT && ip.readUInt16BE(at + 2) >> 3 !== 0)) return undefined;
    [protocol, at] = [ip.readUInt8(at), at + (protocol === FRAGMENT ? 8 : (ip.readUInt8(at + 1) + 1) * 8)];
  }
  const hosts = [ip.toString('hex', 8, 24), ip.toString('hex', 24, 40)] as const;
  return { protocol, hosts, body: ip.subarray(at), size: (ip.readUInt16BE(4) || onWire - 40) + 40 - at };
}

/** Nothing for a frame that is not TCP or UDP, or that was cut before the fields that matter. */
export function readSegment(frame: Frame): Segment | undefined {
  const start = ipStart(frame);
  if (start === undefined || frame.bytes.length < start + 20) return undefined;
  const version = frame.bytes.readUInt8(start) >> 4;
  if (version !== 4 && version !== 6) return undefined;
  const ip = (version === 4 ? readIpv4 : readIpv6)(frame.bytes.subarray(start), frame.length - start);
  if (!ip || (ip.protocol !== TCP && ip.protocol !== UDP)) return undefined;

  const { body, hosts } = ip;
  const isTcp = ip.protocol === TCP;
  if (body.length < (isTcp ? 14 : 6)) return undefined;
  const header = isTcp ? (body.readUInt8(12) >> 4) * 4 : 8;
  // UDP's own length covers every fragment.
  const size = (isTcp ? ip.size : body.readUInt16BE(4) || ip.size) - header;
  if (size < 0 || (isTcp && header < 20)) return undefined;
  const [syn, ack] = [0x02, 0x10].map((flag) => isTcp && (body.readUInt8(13) & flag) !== 0);
  return {
    protocol: isTcp ? 'tcp' : 'udp',
    from: { host: hosts[0], port: body.readUInt16BE(0) },
    to: { host: hosts[1], port: body.readUInt16BE(2) },
    size,
    payload: body.subarray(header, header + size),
    opener: syn ? (ack ? 'to' : 'from') : undefined,
  };
}
