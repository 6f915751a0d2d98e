// The dialects of the Shadowsocks programs. libev's keys are nearly all shadowsocks-rust's too.

import { locate, type Node } from '../../read/tree.ts';
import { isUci } from '../../read/uci.ts';
import { type Dialect, hasAnyKey } from '../dialect.ts';
import type { FlagNames, LibevFlags } from './libev-settings.ts';

const LIBEV_KEYS = ['server', 'server_port', 'local_port', 'password', 'port_password', 'manager_address'];
const RUST_KEY =
  /^(servers|shadowsocks|locals|manager_port|online_config|balancer|security|runtime|log|dns|keep_alive|ipv6_only|udp_(timeout|max_associations|mtu)|plugin_(args|mode)|outbound_\w+)$/;

function textAt(tree: Node, key: string): string {
  const { value } = locate(tree, [key]);
  return value.kind === 'scalar' ? value.text : '';
}

/** `flags` override the file's settings. The role is the context's, or else what the content shows. */
export function libevWith(flags: LibevFlags, names: FlagNames = {}): Dialect {
  return {
    name: 'shadowsocks-libev',
    detects: (tree) => hasAnyKey(tree, ...LIBEV_KEYS),
    translate: async (tree, context) => (await import('./libev.ts')).translateLibev(tree, flags, names, context),
  };
}

export const libev = libevWith({});

export const rust: Dialect = {
  name: 'shadowsocks-rust',
  detects(tree) {
    if (tree.kind !== 'map') return false;
    if (['servers', 'shadowsocks', 'locals'].some((key) => tree.entries.get(key)?.value.kind === 'list')) return true;
    if (!libev.detects(tree) || hasAnyKey(tree, 'port_password', 'tunnel_address')) return false;
    return (
      [...tree.entries.keys()].some((key) => RUST_KEY.test(key)) ||
      textAt(tree, 'method').startsWith('2022-') ||
      /^(socks|http|tunnel|dns|redir|tun)$/.test(textAt(tree, 'protocol'))
    );
  },
  translate: async (tree, context) => (await import('./rust.ts')).translateRust(tree, context),
};

export const openwrt: Dialect = {
  name: 'OpenWrt UCI',
  detects: isUci,
  translate: async (tree, context) => (await import('./openwrt.ts')).translateOpenwrt(tree, context),
};

/** For a file that several of them could read. */
export const PROGRAMS = {
  'ss-server': { dialect: libev, role: 'server' },
  'ss-local': { dialect: libev, role: 'local' },
  'ss-tunnel': { dialect: libev, role: 'tunnel' },
  'ss-redir': { dialect: libev, role: 'redir' },
  'ss-manager': { dialect: libev, role: 'manager' },
  ssserver: { dialect: rust, role: 'server' },
  sslocal: { dialect: rust, role: 'local' },
  ssmanager: { dialect: rust, role: 'manager' },
} as const;
