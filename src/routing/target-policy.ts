import { BoundedMap } from '../base/bounded-map.ts';
import { keptFresh } from '../base/fresh.ts';
import type { Address } from '../net/address.ts';
import { NetworkSet, parseNetwork } from '../net/cidr.ts';
import { isInternalPort } from '../net/internal-ports.ts';
import { ipBytes, ipFamily, readIpv4 } from '../net/ip.ts';
import { localNetworks } from './local-networks.ts';

const setOf = (networks: string[]): NetworkSet => new NetworkSet(networks.map(parseNetwork));

/** What reaches a wildcard listener on any machine: unspecified, loopback, multicast and broadcast. */
const ALWAYS_LOCAL = ['0.0.0.0/8', '127.0.0.0/8', '224.0.0.0/4', '255.255.255.255', '::', '::1', 'ff00::/8'];

const SPECIAL = setOf([
  ...ALWAYS_LOCAL,
  '10.0.0.0/8', // private
  '172.16.0.0/12',
  '192.168.0.0/16',
  '100.64.0.0/10', // carrier-grade NAT
  '169.254.0.0/16', // link-local, with most clouds' metadata service
  '168.63.129.16', // Azure's host agent
  '192.0.0.0/24', // protocol assignments
  '192.88.99.0/24', // 6to4 relays
  '198.18.0.0/15', // benchmarking
  '240.0.0.0/4', // reserved
  '::/3', // all but global unicast, 2000::/3: unique local, link-local, site-local and reserved
  '4000::/2',
  '8000::/1',
  '2001::/23', // protocol assignments, Teredo among them
  '3fff::/20', // documentation
]);

/** IPv6 prefixes, in hex, that an IPv4 address follows: mapped, NAT64 and 6to4. */
const IPV4_CARRIERS = ['00000000000000000000ffff', '0064ff9b0000000000000000', '2002'];

const MAX_INTERFACES_AGE_MS = 1000;
const MAX_REMEMBERED_HOSTS = 1024;

/** The IPv4 address that `host` leads to, or else `host`. */
function unwrap(host: string): string {
  const bytes = ipBytes(host);
  const carrier = IPV4_CARRIERS.find((prefix) => bytes?.toString('hex').startsWith(prefix));
  return bytes && carrier ? readIpv4(bytes, carrier.length / 2) : host;
}

/** Which addresses a client may reach. It judges IP addresses, so it is asked after resolution; it refuses a name. */
export class TargetPolicy {
  private readonly protectedPorts = new Set<number>();
  /** Reading an IPv6 address costs microseconds, too much for each datagram. */
  private readonly publicIpv6 = new BoundedMap<string, boolean>(MAX_REMEMBERED_HOSTS);
  private readonly local: () => NetworkSet;

  constructor(readLocalNetworks: () => string[] = localNetworks) {
    this.local = keptFresh(MAX_INTERFACES_AGE_MS, () => {
      try {
        return setOf([...ALWAYS_LOCAL, ...readLocalNetworks()]);
      } catch {
        // Any address might be ours.
        return setOf(['0.0.0.0/0', '::/0']);
      }
    });
  }

  /** Refuses `port` on every address of this machine, whatever `allowPrivate` says. */
  protect(port: number): void {
    this.protectedPorts.add(port);
  }

  protects(port: number): boolean {
    return this.protectedPorts.has(port) || isInternalPort(port);
  }

  permits({ host, port }: Address, allowPrivate: boolean): boolean {
    const family = ipFamily(host);
    if (family === 0 || (this.protects(port) && this.isLocal(host))) return false;
    return allowPrivate || (family === 4 ? !SPECIAL.has(host) : this.isPublicIpv6(host));
  }

  /** Whether what is sent to `host` may reach a listener of this machine. */
  isLocal(host: string): boolean {
    const local = this.local();
    return local.has(host) || (host.includes(':') && local.has(unwrap(host)));
  }

  private isPublicIpv6(host: string): boolean {
    let verdict = this.publicIpv6.get(host);
    if (verdict === undefined) {
      verdict = !SPECIAL.has(unwrap(host));
      this.publicIpv6.set(host, verdict);
    }
    return verdict;
  }
}
