// The addresses of a tun inbound: its own in each family, and beside it the peer's, which is no machine's.
import { UsageError } from '../../base/errors.ts';
import { NetworkSet, readNetwork } from '../../net/cidr.ts';
import { ipBytes, ipFamily, readIpv4, readIpv6 } from '../../net/ip.ts';

export const DEFAULT_NAME = 'winnow0';
const DEFAULT_ADDRESSES = { 4: '198.18.0.1/30', 6: 'fd77:696e:6e6f:ffff::1/126' } as const;

export interface Side {
  readonly family: 4 | 6;
  /** With its prefix. */
  readonly address: string;
  readonly own: string;
  /** The next address. Connections reach the listener from it, and it is the name server. */
  readonly peer: string;
  readonly isDefault?: boolean;
}

export function parseDeviceName(name: string): string {
  if (/^[a-zA-Z][\w.-]{0,14}$/.test(name)) return name;
  throw new UsageError(`"${name}" is not a device name: use a letter, then up to 14 letters, digits, "_", "." or "-"`);
}

export function parseSide(address: string): Side {
  const [host = '', prefix] = address.split('/');
  const network = prefix === undefined ? undefined : readNetwork(address);
  const bytes = ipBytes(host);
  if (!network || !bytes || network.first.length * 2 !== bytes.length) {
    throw new UsageError(`"${address}" is not an address with a prefix, such as 198.18.0.1/16`);
  }
  const family = ipFamily(host) as 4 | 6;
  const read = (): string => (family === 4 ? readIpv4 : readIpv6)(bytes, 0);
  const next = (): string => {
    for (let at = bytes.length - 1; at >= 0; at--) {
      bytes[at] = (bytes[at] as number) + 1;
      if (bytes[at] !== 0) break;
    }
    return read();
  };
  const [own, peer, beyond] = [read(), next(), next()];
  // The last address of an IPv4 network is for broadcasts.
  const inside = new NetworkSet([network]);
  if (!inside.has(peer) || !inside.has(beyond)) {
    throw new UsageError(`the network of ${address} has to hold the next two addresses as well`);
  }
  return { family, address: `${own}/${Number(prefix)}`, own, peer };
}

/** Both families always, so that none goes around the tunnel because it was not named. */
export function sidesOf(address: string | readonly string[] = []): [Side, Side] {
  const given = [address].flat().map(parseSide);
  function sideOf(family: 4 | 6): Side {
    const [side, another] = given.filter((each) => each.family === family);
    if (another) throw new UsageError(`the device takes one IPv${family} address`);
    return side ?? { ...parseSide(DEFAULT_ADDRESSES[family]), isDefault: true };
  }
  return [sideOf(4), sideOf(6)];
}
