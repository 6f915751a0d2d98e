import { z } from 'zod';
import { anything, count, flag, mode, port, text } from './fields.ts';

export const libevSettings = z.strictObject({
  server: z.union([z.string(), z.array(z.string()).min(1)]).optional(),
  server_port: port.optional(),
  local_address: text,
  local_port: port.optional(),
  local_ipv4_address: text,
  local_ipv6_address: text,
  password: text,
  key: text,
  method: text,
  port_password: z.record(z.string(), z.string().min(1)).optional(),
  mode,
  timeout: count,
  plugin: text,
  plugin_opts: text,
  tunnel_address: text,
  manager_address: text,
  workdir: text,
  acl: text,
  nameserver: text,
  user: text,
  fast_open: flag,
  mptcp: flag,
  ipv6_first: flag,
  no_delay: flag,
  tcp_tproxy: flag,
  // Flags of libev, which its files have no key for.
  interface: text,
  verbose: flag,
  // Named in a warning or an error.
  reuse_port: flag,
  use_syslog: flag,
  nofile: anything,
  mtu: anything,
  dscp: anything,
  tcp_incoming_sndbuf: anything,
  tcp_incoming_rcvbuf: anything,
  tcp_outgoing_sndbuf: anything,
  tcp_outgoing_rcvbuf: anything,
  auth: flag,
  // Of other programs that write files of this shape.
  one_time_auth: flag,
  protocol: text,
  obfs: text,
  forbidden_ip: anything,
  workers: anything,
  remarks: anything,
});

export type LibevSettings = z.infer<typeof libevSettings>;

/** By the file's keys. A number may be the text that was typed, and is checked like the file's. */
export type LibevFlags = { readonly [Key in keyof LibevSettings]?: LibevSettings[Key] | string };

/** What messages call each of those, as in `-p`. */
export type FlagNames = Readonly<Record<string, string | undefined>>;
