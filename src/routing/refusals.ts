// Outline tells two kinds of refused address apart in its metrics.
import type { Status } from '../base/tally.ts';
import type { Address } from '../net/address.ts';
import { NetworkSet, parseNetwork } from '../net/cidr.ts';
import { ipFamily } from '../net/ip.ts';

const setOf = (networks: string): NetworkSet => new NetworkSet(networks.split(' ').map(parseNetwork));

const NOT_GLOBAL = setOf('0.0.0.0 127.0.0.0/8 169.254.0.0/16 224.0.0.0/4 255.255.255.255 :: ::1 fe80::/10 ff00::/8');
const PRIVATE = setOf('10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 fc00::/7');

export const isGlobalUnicast = (address: string): boolean => !NOT_GLOBAL.has(address);

/** For a target that was not served. Nothing if its address does not explain that. */
export function statusOfAddress({ host }: Address): Status | undefined {
  if (ipFamily(host) === 0) return undefined;
  if (!isGlobalUnicast(host)) return 'ERR_ADDRESS_INVALID';
  return PRIVATE.has(host) ? 'ERR_ADDRESS_PRIVATE' : undefined;
}
