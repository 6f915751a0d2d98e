// What the settings of libev, shadowsocks-rust and OpenWrt have in common.
import { z } from 'zod';
import { type Address, parseAddress, parseHost } from '../../../net/address.ts';
import { ipFamily } from '../../../net/ip.ts';
import type { Node } from '../../read/tree.ts';

export const text = z.string().optional();
export const flag = z.boolean().optional();
export const count = z.int().min(0).optional();
export const port = z.int().min(0).max(0xffff);
/** It only has to be known: nothing reads its value. */
export const anything = z.unknown().optional();
export const mode = z.enum(['tcp_only', 'tcp_and_udp', 'udp_only']).optional();

export type Mode = z.infer<typeof mode>;

/** Keys whose absence changes where traffic goes or how it is protected, so a slip in one is more than a warning. */
export const VITAL_KEYS = [
  ...['server', 'server_port', 'local_address', 'local_port', 'tunnel_address', 'port_password', 'disabled'],
  ...['password', 'method', 'plugin', 'plugin_opts', 'acl', 'users', 'servers', 'locals', 'nameserver'],
  ...['outbound_proxy', 'outbound_bind_addr', 'outbound_bind_interface', 'outbound_fwmark'],
  ...['socks5_auth_config_path', 'http_auth_config_path'],
];

const LONGEST_DELAY_S = 24 * 24 * 3600;

export function seconds(value: number | undefined): string | undefined {
  return value ? `${Math.min(value, LONGEST_DELAY_S)}s` : undefined;
}

export function networkOf(given: Mode): 'tcp' | 'udp' | 'both' {
  return given === 'tcp_and_udp' ? 'both' : given === 'udp_only' ? 'udp' : 'tcp';
}

/** Nothing if no key has a value, so that a translation has no empty maps. */
export function unlessEmpty<T extends object>(options: T): T | undefined {
  return Object.values(options).some((value) => value !== undefined) ? options : undefined;
}

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}

/** A host, or a host with a port of its own. */
export function splitHost(written: string): Pick<Address, 'host'> & Partial<Address> {
  const bare = written.trim();
  return ipFamily(bare) === 0 && /:\d*$/.test(bare) ? parseAddress(bare) : { host: parseHost(bare) };
}

/** Exports and templates write null or "" for a setting that is not set. */
export function withoutBlanks(node: Node): Node {
  if (node.kind === 'list') return { ...node, items: node.items.map(withoutBlanks) };
  if (node.kind !== 'map') return node;
  const entries = new Map(node.entries);
  for (const [key, { place, value }] of entries) {
    if (value.kind === 'null' || (value.kind === 'scalar' && value.text === '')) entries.delete(key);
    // There, a blank is a port that would vanish.
    else if (key !== 'port_password') entries.set(key, { place, value: withoutBlanks(value) });
  }
  return { ...node, entries };
}
