// Which inbounds stand behind one TCP port with a site or with each other, and whether they can.
import { isDeepStrictEqual } from 'node:util';
import { ConfigError, type ConfigPath } from '../base/errors.ts';
import type { ServerCarrierOptions } from '../carriers/schemas.ts';
import type { InboundOptions } from '../config/schema.ts';
import { formatAddress, parseAddress } from '../net/address.ts';
import { isOwnType } from '../net/own-module.ts';
import { findStreamMethod, isUnencrypted } from '../protocols/shadowsocks/methods.ts';

export interface Tenant {
  readonly name: string;
  readonly options: InboundOptions;
  /** What the port itself takes off: a plugin and TLS. */
  readonly outer: ServerCarrierOptions[];
  readonly inner: ServerCarrierOptions[];
}

export type SharedPort = readonly [Tenant, ...Tenant[]];

function tenantOf(name: string, options: InboundOptions): Tenant {
  const { carriers = [] } = options;
  const first = carriers.findIndex(({ type }) => type !== 'plugin' && type !== 'tls');
  const count = first < 0 ? carriers.length : first;
  return { name, options, outer: carriers.slice(0, count), inner: carriers.slice(count) };
}

function usesTcp({ options, inner: [carrier] }: Tenant): boolean {
  if (carrier) return carrier.type !== 'quic';
  return !('network' in options && options.network === 'udp');
}

/** None for an inbound that has to try every connection. HTTP/2's paths do not clash with those of HTTP/1. */
export function pathsOf({ inner: [carrier] }: Tenant): string[] {
  if (carrier?.type === 'http2') return [`the HTTP/2 path ${carrier.path ?? '/'}`];
  if (carrier?.type !== 'websocket') return [];
  return [carrier.path, carrier.packetPath].flatMap((path) => (path ? `the path ${path.split('?')[0]}` : []));
}

function refuse({ name }: Tenant, path: ConfigPath, message: string): never {
  throw Object.assign(new ConfigError(['inbounds', name, ...path], message), { isAboutPort: path[0] === 'listen' });
}

/** Whether it can tell a stranger from a client before it has answered. */
function knowsStrangers({ options, inner }: Tenant): boolean {
  if (isOwnType((inner[0] ?? options).type)) return false;
  if (inner.length > 0) return true;
  if (options.type === 'shadowsocks')
    return options.keys.every(({ method }) => !isUnencrypted(method) && !findStreamMethod(method.trim().toLowerCase()));
  return !['proxy', 'tunnel', 'dns', 'files', 'redirect', 'tproxy'].includes(options.type);
}

/** No message repeats a path, which is a secret. */
function checkPair(tenant: Tenant, other: Tenant): void {
  const [own, others] = [pathsOf(tenant), pathsOf(other)];
  const there = `"${other.name}" listens there already`;
  if (own.length + others.length === 0) refuse(tenant, ['listen'], there);
  if (!isDeepStrictEqual(tenant.outer, other.outer)) {
    refuse(tenant, ['listen'], `${there}: to share the port, both need the same TLS and plugin settings`);
  }
  if (!isDeepStrictEqual(tenant.options.socket ?? {}, other.options.socket ?? {})) {
    refuse(tenant, ['listen'], `${there}: to share the port, both need the same "socket"`);
  }
  if (own.some((path) => others.includes(path))) {
    refuse(tenant, ['carriers', tenant.outer.length], `"${other.name}" has this path on the same port already`);
  }
  const fallbacks = [tenant.options.fallback, other.options.fallback];
  if (fallbacks.every(Boolean) && !isDeepStrictEqual(fallbacks[0], fallbacks[1])) {
    refuse(tenant, ['fallback'], `"${other.name}" has another fallback on the same port, which has room for one`);
  }
}

function check(tenants: SharedPort): void {
  const hasSite = tenants.some(({ options }) => options.fallback);
  for (const [index, tenant] of tenants.entries()) {
    for (const other of tenants.slice(0, index)) checkPair(tenant, other);
    if (!hasSite || knowsStrangers(tenant)) continue;
    const message =
      'this inbound answers anyone, so nobody would reach the fallback: put it in a websocket or http2 carrier';
    refuse(tenant, [tenant.options.fallback ? 'fallback' : 'listen'], message);
  }
}

/** An inbound that is alone on its port and has no fallback is in none of them. */
export function sharedPorts(inbounds: Readonly<Record<string, InboundOptions>>): SharedPort[] {
  const byAddress = new Map<string, [Tenant, ...Tenant[]]>();
  for (const [name, options] of Object.entries(inbounds)) {
    if (options.listen === undefined) continue;
    const tenant = tenantOf(name, options);
    if (!usesTcp(tenant)) {
      if (options.fallback)
        refuse(tenant, ['fallback'], 'a fallback is for TCP, and this inbound listens on UDP alone');
      continue;
    }
    const address = parseAddress(options.listen, '::');
    const place = address.port === 0 ? `free ${name}` : formatAddress(address);
    if (!byAddress.get(place)?.push(tenant)) byAddress.set(place, [tenant]);
  }
  const ports = [...byAddress.values()].filter((tenants) => tenants.length > 1 || tenants[0].options.fallback);
  for (const port of ports) check(port);
  return ports;
}
