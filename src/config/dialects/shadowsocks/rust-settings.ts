import { z } from 'zod';
import { anything, count, flag, mode, port, text } from './fields.ts';

const weight = z.number().min(0).max(1).optional();

/** At the top, and in an entry of `servers`. */
const serverFields = {
  server: text,
  server_port: port.optional(),
  method: text,
  password: text,
  plugin: text,
  plugin_opts: text,
  plugin_args: z.array(z.string()).optional(),
  plugin_mode: mode,
  timeout: count,
  mode,
  acl: text,
  outbound_fwmark: count,
  outbound_bind_addr: text,
  outbound_bind_interface: text,
  outbound_proxy: z.union([z.string(), z.array(z.string())]).optional(),
  outbound_user_cookie: anything,
  outbound_udp_allow_fragmentation: flag,
  inbound_udp_allow_fragmentation: flag,
  remarks: text,
};

const server = z.strictObject({
  ...serverFields,
  address: text,
  port: port.optional(),
  disabled: flag,
  users: z.array(z.strictObject({ name: z.string(), password: z.string() })).optional(),
  name: text,
  id: text,
  tcp_weight: weight,
  udp_weight: weight,
});

/** At the top, and in an entry of `locals`. */
const localFields = {
  protocol: z.enum(['socks', 'http', 'tunnel', 'dns', 'redir', 'tun', 'fake-dns']).optional(),
  local_address: text,
  local_port: port.optional(),
  launchd_tcp_socket_name: text,
  launchd_udp_socket_name: text,
};

const local = z.strictObject({
  ...localFields,
  disabled: flag,
  mode,
  acl: text,
  local_udp_address: text,
  local_udp_port: port.optional(),
  forward_address: text,
  forward_port: port.optional(),
  local_dns_address: text,
  local_dns_port: port.optional(),
  remote_dns_address: text,
  remote_dns_port: port.optional(),
  tcp_redir: z.enum(['redirect', 'tproxy']).optional(),
  udp_redir: z.enum(['tproxy']).optional(),
  client_cache_size: anything,
  socks5_auth_config_path: text,
  http_auth_config_path: text,
});

export const rustSettings = z.strictObject({
  ...serverFields,
  ...localFields,
  servers: z.array(server).optional(),
  shadowsocks: z.array(server).optional(),
  locals: z.array(local).optional(),
  manager_address: text,
  manager_port: port.optional(),
  udp_timeout: count,
  udp_max_associations: count,
  dns: z.union([z.string(), z.looseObject({})]).optional(),
  nameserver: anything,
  keep_alive: count,
  no_delay: flag,
  fast_open: flag,
  mptcp: flag,
  ipv6_first: flag,
  ipv6_only: flag,
  balancer: z.strictObject({ max_server_rtt: count, check_interval: count, check_best_interval: count }).optional(),
  online_config: z
    .strictObject({ config_url: z.string(), update_interval: count, allowed_plugins: z.array(z.string()).optional() })
    .optional(),
  version: anything,
  security: anything,
  log: anything,
  runtime: anything,
  nofile: anything,
  udp_mtu: anything,
  dns_cache_size: anything,
});

const logins = z.strictObject({ users: z.array(z.strictObject({ user_name: z.string(), password: z.string() })) });

/** The files of `socks5_auth_config_path` and `http_auth_config_path`. */
export const loginFile = z.strictObject({ password: logins.optional(), basic: logins.optional() });

export type RustSettings = z.infer<typeof rustSettings>;
export type RustServer = z.infer<typeof server>;
export type RustLocal = z.infer<typeof local>;
