// Datagrams that arrive together leave together. Sent one by one, each would wake its reader, which may then take the
// processor from us. Nothing waits for what has yet to arrive: the poller opens the outbox only while it has several
// datagrams at hand, and empties it before it does anything else.
import { BoundedMap } from '../../base/bounded-map.ts';
import { ipBytes } from '../ip.ts';
import type { Peer } from '../packets.ts';
import { calls, type Family, trySegmenting } from './calls.ts';

const MAX_PARCELS = 64;
/** No socket refuses this much for its size. */
const MAX_PARCEL_BYTES = 1500;
const MAX_REMEMBERED_HOSTS = 4096;
/** Offsets in words. */
const PARCEL = {
  fd: 0,
  family: 1,
  port: 2,
  hasSource: 3,
  to: 4,
  source: 8,
  length: 12,
  failed: 13,
  words: 14,
} as const;

export interface Sender {
  readonly fd: number;
  readonly family: Family;
  /** The kernel has refused a datagram that the outbox took. */
  onRefused(): void;
}

interface Ip {
  readonly isIpv4: boolean;
  /** IPv4 is in its mapped form. */
  readonly words: readonly number[];
}

const NO_IP: Ip = { isIpv4: true, words: [0, 0, 0, 0] };

const parcels = new Int32Array(MAX_PARCELS * PARCEL.words);
const contents = Buffer.allocUnsafeSlow(MAX_PARCELS * MAX_PARCEL_BYTES);
const senders: Sender[] = [];
const ips = new BoundedMap<string, Ip>(MAX_REMEMBERED_HOSTS);
const mapped = Buffer.alloc(16);
const mappedWords = new Int32Array(mapped.buffer, mapped.byteOffset, 4);
let count = 0;
let used = 0;
let isOpen = false;
let segments: boolean | undefined;

/** Nothing unless a socket of `family` can use it. */
function ipFor(family: Family, host: string): Ip | undefined {
  let ip = ips.get(host);
  if (!ip) {
    const bytes = ipBytes(host);
    if (!bytes) return undefined;
    mapped
      .fill(0)
      .fill(0xff, 10, 12)
      .set(bytes, 16 - bytes.length);
    ip = { isIpv4: bytes.length === 4, words: Array.from(mappedWords) };
    ips.set(host, ip);
  }
  return family === 6 || ip.isIpv4 ? ip : undefined;
}

export function openOutbox(): void {
  isOpen = true;
}

export function closeOutbox(): void {
  isOpen = false;
  emptyOutbox();
}

/** Copies the datagram, or returns false. An empty `source` leaves the choice to the kernel. */
export function post(sender: Sender, bytes: Buffer, to: Peer, source: string): boolean {
  const { length } = bytes;
  if (!isOpen || length > MAX_PARCEL_BYTES) return false;
  const toIp = ipFor(sender.family, to.host);
  const sourceIp = source === '' ? NO_IP : ipFor(sender.family, source);
  if (!toIp || !sourceIp) return false;
  segments ??= trySegmenting(sender.fd);

  const at = count * PARCEL.words;
  parcels[at + PARCEL.fd] = sender.fd;
  parcels[at + PARCEL.family] = sender.family;
  parcels[at + PARCEL.port] = to.port;
  parcels[at + PARCEL.hasSource] = source === '' ? 0 : 1;
  for (let word = 0; word < 4; word++) {
    parcels[at + PARCEL.to + word] = toIp.words[word] as number;
    parcels[at + PARCEL.source + word] = sourceIp.words[word] as number;
  }
  parcels[at + PARCEL.length] = length;
  contents.set(bytes, used);
  used += length;
  senders[count++] = sender;
  if (count === MAX_PARCELS) emptyOutbox();
  return true;
}

/** Comes before any other use of a descriptor that may be in it, which keeps the order and outlives no socket. */
export function emptyOutbox(): void {
  if (count === 0) return;
  const posted = count;
  count = 0;
  used = 0;
  if (calls.sendDatagrams(parcels, posted, contents, segments ? 1 : 0) === 0) return;
  for (let i = 0; i < posted; i++) if (parcels[i * PARCEL.words + PARCEL.failed]) senders[i]?.onRefused();
}
