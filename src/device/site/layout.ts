// What a site's options mean for addresses: which packets belong to it, and what the kernel has to be told.
import { ConfigError } from '../../base/errors.ts';
import { type Network, NetworkSet, parseNetwork } from '../../net/cidr.ts';
import { ipFamily, readIpv4, readIpv6 } from '../../net/ip.ts';
import type { SiteOptions } from './schema.ts';

const DEFAULT_DEVICE = 'winnow-site';
/** The link splits what does not fit a slot, so hosts on Ethernet never depend on path MTU discovery. */
const DEFAULT_MTU = 1500;
const IPV4_HEADER_BYTES = 20;
const IPV6_HEADER_BYTES = 40;

export interface DeviceSettings {
  readonly addresses: readonly string[];
  /** As `address/prefix`, with no bit set after the prefix. */
  readonly routes: readonly string[];
  readonly mtu: number;
}

export interface Layout extends DeviceSettings {
  readonly device: string;
  /** The device's addresses. */
  readonly own: NetworkSet;
  readonly local: NetworkSet;
  readonly remote: NetworkSet;
}

function firstHost({ first }: Network): string {
  const bytes = Buffer.from(first.flatMap((group) => [group >> 8, group & 0xff]));
  return bytes.length === 4 ? readIpv4(bytes, 0) : readIpv6(bytes, 0);
}

function routeTo(network: Network): string {
  const prefix = network.first.reduce((sum, group, i) => sum + Math.clz32(group ^ (network.last[i] as number)) - 16, 0);
  return `${firstHost(network)}/${prefix}`;
}

export function overlaps(some: readonly string[], others: readonly string[]): boolean {
  const holdsStart = (outer: readonly string[], inner: readonly string[]): boolean => {
    const set = new NetworkSet(outer.map(parseNetwork));
    return inner.some((text) => set.has(firstHost(parseNetwork(text))));
  };
  return holdsStart(some, others) || holdsStart(others, some);
}

export function layoutOf({ device = DEFAULT_DEVICE, mtu = DEFAULT_MTU, ...options }: SiteOptions): Layout {
  const local = [...options.address, ...(options.local ?? [])];
  const remote = options.remote.map(parseNetwork);
  for (const [index, route] of remote.map(routeTo).entries()) {
    if (overlaps([route], local)) {
      throw new ConfigError(['remote', index], `${route} overlaps this site's own "address" or "local"`);
    }
    const family = route.includes(':') ? 6 : 4;
    if (!options.address.some((address) => ipFamily(address) === family)) {
      throw new ConfigError(['address'], `add an IPv${family} address, since "remote" has ${route}`);
    }
  }
  return {
    device,
    mtu,
    addresses: [...new Set(options.address.map((address) => routeTo(parseNetwork(address))))],
    routes: [...new Set(remote.map(routeTo))],
    own: new NetworkSet(options.address.map(parseNetwork)),
    local: new NetworkSet(local.map(parseNetwork)),
    remote: new NetworkSet(remote),
  };
}

/** Whether `packet` is an IP packet from one of `sources` to one of `destinations`. The kernel checks the rest. */
export function runsBetween(packet: Buffer, sources: NetworkSet, destinations: NetworkSet): boolean {
  const version = (packet[0] ?? 0) >> 4;
  if (version === 4 && packet.length >= IPV4_HEADER_BYTES) {
    return sources.has(readIpv4(packet, 12)) && destinations.has(readIpv4(packet, 16));
  }
  if (version !== 6 || packet.length < IPV6_HEADER_BYTES) return false;
  const [source, destination] = [readIpv6(packet, 8), readIpv6(packet, 24)];
  // An IPv4-mapped address would pass for the IPv4 address.
  return source.includes(':') && destination.includes(':') && sources.has(source) && destinations.has(destination);
}
