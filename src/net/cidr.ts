import { UsageError } from '../base/errors.ts';
import { ipBytes, ipFamily, writeIpv4 } from './ip.ts';

/** An address in 16-bit groups: two for IPv4, eight for IPv6. */
type Groups = readonly number[];

export interface Network {
  readonly first: Groups;
  readonly last: Groups;
}

const COLON = 58;
const MAPPED_PREFIX: Groups = [0, 0, 0, 0, 0, 0xffff];
const ipv4Bytes = Buffer.alloc(4);

function ipv4Groups(host: string): number[] {
  writeIpv4(host, ipv4Bytes, 0);
  return [ipv4Bytes.readUInt16BE(0), ipv4Bytes.readUInt16BE(2)];
}

/** The eight groups of a valid IPv6 address. It reads the usual form itself, since `ipBytes` takes microseconds. */
function ipv6Groups(host: string): number[] {
  if (host.includes('.')) {
    const bytes = ipBytes(host) as Buffer;
    return Array.from({ length: 8 }, (_, i) => bytes.readUInt16BE(2 * i));
  }
  const groups = [0, 0, 0, 0, 0, 0, 0, 0];
  let at = 0;
  for (let i = 0; i < host.length; i++) {
    const code = host.charCodeAt(i);
    if (code !== COLON) groups[at] = ((groups[at] as number) << 4) | ((code & 0xf) + (code > COLON ? 9 : 0));
    else if (host.charCodeAt(i - 1) !== COLON) at++;
    else {
      // What follows "::" is counted back from the end.
      at = 7;
      for (let j = i + 1; j < host.length; j++) if (host.charCodeAt(j) === COLON) at--;
    }
  }
  return groups;
}

/** Orders `groups` against the address that starts at `others[offset]`. */
function compare(groups: Groups, others: ArrayLike<number>, offset = 0): number {
  for (let i = 0; i < groups.length; i++) {
    const difference = (groups[i] as number) - (others[offset + i] as number);
    if (difference !== 0) return difference;
  }
  return 0;
}

const isMapped = (ipv6: Groups): boolean => compare(MAPPED_PREFIX, ipv6) === 0;

/** Takes `first` over. */
function networkOf(first: number[], prefix: number): Network {
  const last = first.slice();
  for (let i = prefix >> 4; i < first.length; i++) {
    const hostBits = 0xffff >> Math.max(prefix - 16 * i, 0);
    first[i] = (first[i] as number) & ~hostBits;
    last[i] = (last[i] as number) | hostBits;
  }
  return { first, last };
}

/** Reads `address/prefix`, or a lone address. Bits after the prefix are ignored, and `::ffff:a.b.c.d` means IPv4. */
export function readNetwork(text: string): Network | undefined {
  const slash = text.indexOf('/');
  const host = slash < 0 ? text : text.slice(0, slash);
  const family = ipFamily(host);
  if (family === 0 || (slash >= 0 && !/^\d{1,3}$/.test(text.slice(slash + 1)))) return undefined;
  const bits = family === 4 ? 32 : 128;
  const prefix = slash < 0 ? bits : Number(text.slice(slash + 1));
  if (prefix > bits) return undefined;
  if (family === 4) return networkOf(ipv4Groups(host), prefix);
  const groups = ipv6Groups(host);
  return prefix >= 96 && isMapped(groups) ? networkOf(groups.slice(6), prefix - 96) : networkOf(groups, prefix);
}

export function parseNetwork(text: string): Network {
  const network = readNetwork(text.trim());
  if (network) return network;
  const family = ipFamily(text.trim().replace(/\/\d+$/, ''));
  const advice =
    family === 0
      ? 'write it as in 10.0.0.0/8 or fc00::/7'
      : `an IPv${family} prefix is at most ${family === 4 ? 32 : 128}`;
  throw new UsageError(`"${text}" is not a network: ${advice}`);
}

const POSITIONS = 2 ** 29;

/** A typed array sorts natively, here by first 24 bits ‖ position. That leaves little to the slow, exact sort. */
function inOrder(networks: readonly Network[]): Network[] {
  const keys = new Float64Array(networks.length);
  for (let at = 0; at < networks.length; at++) {
    const { first } = networks[at] as Network;
    keys[at] = (((first[0] as number) << 8) | ((first[1] as number) >> 8)) * POSITIONS + at;
  }
  return Array.from(keys.sort(), (key) => networks[key % POSITIONS] as Network).sort((a, b) =>
    compare(a.first, b.first),
  );
}

/** One family's ranges, sorted and merged, in flat arrays: a binary search through them touches little memory. */
class Ranges {
  private readonly firsts: Uint16Array;
  private readonly lasts: Uint16Array;
  private readonly count: number = 0;

  constructor(networks: readonly Network[], width: number) {
    const sorted = inOrder(networks.filter(({ first }) => first.length === width));
    this.firsts = new Uint16Array(width * sorted.length);
    this.lasts = new Uint16Array(width * sorted.length);
    for (const { first, last } of sorted) {
      const previous = width * (this.count - 1);
      if (this.count === 0 || compare(first, this.lasts, previous) > 0) {
        this.firsts.set(first, previous + width);
        this.lasts.set(last, previous + width);
        this.count++;
      } else if (compare(last, this.lasts, previous) > 0) this.lasts.set(last, previous);
    }
  }

  has(groups: Groups): boolean {
    let low = 0;
    let high = this.count;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (compare(groups, this.firsts, middle * groups.length) >= 0) low = middle + 1;
      else high = middle;
    }
    return low > 0 && compare(groups, this.lasts, (low - 1) * groups.length) <= 0;
  }
}

/** The families are apart: `::/0` holds no IPv4 address, however it is written. */
export class NetworkSet {
  private readonly ipv4: Ranges;
  private readonly ipv6: Ranges;

  constructor(networks: readonly Network[]) {
    this.ipv4 = new Ranges(networks, 2);
    this.ipv6 = new Ranges(networks, 8);
  }

  /** False for a name. */
  has(host: string): boolean {
    const family = ipFamily(host);
    if (family !== 6) return family === 4 && this.ipv4.has(ipv4Groups(host));
    const groups = ipv6Groups(host);
    return isMapped(groups) ? this.ipv4.has(groups.slice(6)) : this.ipv6.has(groups);
  }
}
