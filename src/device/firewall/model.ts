// What the rules are made from, and the names that other programs rely on.
import type { Address } from '../../net/address.ts';
import type { Network } from '../../net/cidr.ts';
import type { Family } from '../../net/resolver.ts';
import type { Lists } from './lists.ts';
import type { FirewallOptions } from './schema.ts';

export const TABLE = 'inet winnow';
export const DEFAULT_MARK = 1;
export const DEFAULT_ROUTE_TABLE = 100;

/** An inbound that takes forwarded traffic. */
export interface Listener extends Address {
  readonly type: 'redirect' | 'tproxy';
}

export interface Firewall {
  readonly options: FirewallOptions;
  readonly tcp?: Listener;
  readonly udp?: Listener;
  /** `dst_bypass` includes the servers. */
  readonly lists: Lists;
  /** The marks of our own sockets, which must not come back to us. */
  readonly ownMarks: readonly number[];
  /** The ranges of fake DNS. They are reserved, but mean something only to us. */
  readonly fakeRanges: readonly Network[];
}

export interface FamilyWords {
  readonly family: Family;
  /** As in `ip daddr`. */
  readonly ip: string;
  readonly type: string;
  /** The start of the name of each set. */
  readonly sets: string;
}

export const FAMILIES: readonly FamilyWords[] = [
  { family: 4, ip: 'ip', type: 'ipv4_addr', sets: 'ss_rules' },
  { family: 6, ip: 'ip6', type: 'ipv6_addr', sets: 'ss_rules6' },
];

export const RESERVED_SET = 'dst_bypass_';
/** Each reset moves its sender one set on. The last one is forwarded. */
export const RESET_SETS = ['reset_once', 'reset_twice', 'dst_forward_rrst_'] as const;

/** Each list has two sets: this one, which an apply replaces, and one under the plain name, which it never touches. */
export const configured = (list: string): string => `${list}_config`;

export const RESERVED: Record<Family, readonly string[]> = {
  4: [
    ...['0.0.0.0/8', '10.0.0.0/8', '100.64.0.0/10', '127.0.0.0/8', '169.254.0.0/16', '172.16.0.0/12', '192.0.0.0/24'],
    ...['192.0.2.0/24', '192.31.196.0/24', '192.52.193.0/24', '192.88.99.0/24', '192.168.0.0/16', '192.175.48.0/24'],
    ...['198.18.0.0/15', '198.51.100.0/24', '203.0.113.0/24', '224.0.0.0/4', '240.0.0.0/4'],
  ],
  6: ['::', '::1', '::ffff:0:0/96', '64:ff9b:1::/48', '100::/64', '2001::/23', 'fc00::/7', 'fe80::/10'],
};
