import { UsageError } from '../base/errors.ts';
import { ipBytes, ipFamily, writeIpv4 } from './ip.ts';

interface Range<Value> {
  readonly first: Value;
  readonly last: Value;
}

export type Network = ({ readonly family: 4 } & Range<number>) | ({ readonly family: 6 } & Range<bigint>);

const ipv4Bytes = Buffer.alloc(4);

function ipv4Value(host: string): number {
  writeIpv4(host, ipv4Bytes, 0);
  return ipv4Bytes.readUInt32BE(0);
}

function ipv6Value(bytes: Buffer): bigint {
  return (bytes.readBigUInt64BE(0) << 64n) | bytes.readBigUInt64BE(8);
}

const isMapped = (value: bigint): boolean => value >> 32n === 0xffffn;

function ipv4Network(value: number, prefix: number): Network {
  const size = 2 ** (32 - prefix);
  const first = value - (value % size);
  return { family: 4, first, last: first + size - 1 };
}

/** Reads `address/prefix`, or a lone address. Bits after the prefix are ignored, and `::ffff:a.b.c.d` means IPv4. */
export function parseNetwork(text: string): Network {
  const [, host = '', digits] = /^([^/]*)(?:\/(\d{1,3}))?$/.exec(text.trim()) ?? [];
  const family = ipFamily(host);
  if (family === 0) throw new UsageError(`"${text}" is not a network: write it as in 10.0.0.0/8 or fc00::/7`);
  const bits = family === 4 ? 32 : 128;
  const prefix = Number(digits ?? bits);
  if (prefix > bits) throw new UsageError(`"${text}" is not a network: an IPv${family} prefix is at most ${bits}`);
  if (family === 4) return ipv4Network(ipv4Value(host), prefix);

  const value = ipv6Value(ipBytes(host) as Buffer);
  if (prefix >= 96 && isMapped(value)) return ipv4Network(Number(value & 0xffffffffn), prefix - 96);
  const hostBits = (1n << BigInt(bits - prefix)) - 1n;
  return { family, first: value & ~hostBits, last: value | hostBits };
}

/** Sorted ranges that do not overlap, so that a binary search finds the only one that can hold a value. */
class Ranges<Value extends number | bigint> {
  private readonly firsts: Value[] = [];
  private readonly lasts: Value[] = [];

  constructor(ranges: Range<Value>[]) {
    ranges.sort((a, b) => (a.first < b.first ? -1 : a.first > b.first ? 1 : 0));
    for (const { first, last } of ranges) {
      const reached = this.lasts.at(-1);
      if (reached === undefined || first > reached) {
        this.firsts.push(first);
        this.lasts.push(last);
      } else if (last > reached) this.lasts[this.lasts.length - 1] = last;
    }
  }

  has(value: Value): boolean {
    let low = 0;
    let high = this.firsts.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.firsts[middle] as Value) <= value) low = middle + 1;
      else high = middle;
    }
    return low > 0 && value <= (this.lasts[low - 1] as Value);
  }
}

/** The families are apart: `::/0` holds no IPv4 address, however it is written. */
export class NetworkSet {
  private readonly ipv4: Ranges<number>;
  private readonly ipv6: Ranges<bigint>;

  constructor(networks: readonly Network[]) {
    this.ipv4 = new Ranges(networks.filter((network) => network.family === 4));
    this.ipv6 = new Ranges(networks.filter((network) => network.family === 6));
  }

  /** False for a name. */
  has(host: string): boolean {
    if (!host.includes(':')) return ipFamily(host) === 4 && this.ipv4.has(ipv4Value(host));
    const bytes = ipBytes(host);
    if (!bytes) return false;
    const value = ipv6Value(bytes);
    return isMapped(value) ? this.ipv4.has(bytes.readUInt32BE(12)) : this.ipv6.has(value);
  }
}
