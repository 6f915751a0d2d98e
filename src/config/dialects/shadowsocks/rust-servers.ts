// The servers of a shadowsocks-rust file: ports to ssserver, and ways out to sslocal.
import type { ConfigPath } from '../../../base/errors.ts';
import { type Address, parseHost } from '../../../net/address.ts';
import type { ListenSocketOptions } from '../../../net/fields.ts';
import { ipFamily } from '../../../net/ip.ts';
import type { OutboundSocketOptions } from '../../../routing/outbounds/schema.ts';
import { networkOf, seconds, unlessEmpty } from './fields.ts';
import type { RustServer, RustSettings } from './rust-settings.ts';
import { type Key, pluginOf, type Services } from './services.ts';

export interface Entry {
  readonly server: RustServer;
  readonly at: ConfigPath;
}

/** Those that are not disabled. */
export function serversOf(top: RustSettings): Entry[] {
  const listed = (['servers', 'shadowsocks'] as const).flatMap((list) =>
    (top[list] ?? []).map((server, index): Entry => ({ server, at: [list, index] })),
  );
  const hasOwn = [top.server, top.server_port, top.password].some((value) => value !== undefined);
  return [...(hasOwn ? [{ server: top, at: [] }] : []), ...listed.filter(({ server }) => !server.disabled)];
}

export function hostOf({ into }: Services, { server, at }: Entry): string {
  const host = server.server ?? server.address ?? into.refuse(at, '"server" is missing');
  return into.at([...at, server.server ? 'server' : 'address'], () => parseHost(host.trim()));
}

function addressOf(services: Services, entry: Entry): Address {
  const port =
    entry.server.server_port ?? entry.server.port ?? services.into.refuse(entry.at, '"server_port" is missing');
  return { host: hostOf(services, entry), port };
}

/** A password that is `${NAME}` and nothing else is a variable. */
function passwordOf({ into, context }: Services, { server: { password }, at }: Entry): string | undefined {
  const [, name] = /^\$\{(.*)\}$/s.exec(password ?? '') ?? [];
  if (name === undefined) return password;
  const value = Object.hasOwn(context.environment, name) ? context.environment[name] : undefined;
  // shadowsocks-rust goes on with the name for a password, which anyone could guess.
  return value || into.refuse([...at, 'password'], 'the variable that this names is not set');
}

function keyOf(services: Services, entry: Entry): Key {
  const method = entry.server.method ?? services.into.refuse(entry.at, '"method" is missing');
  return services.key({ method, password: passwordOf(services, entry) }, entry.at);
}

function keysOf(services: Services, entry: Entry, port: number): Map<string, Key> {
  const own = keyOf(services, entry);
  const { server, at } = entry;
  if (!server.users) return new Map([[`port-${port}`, own]]);
  const { method, password: identity } = own.options;
  if (!method.startsWith('2022-blake3-aes'))
    services.into.refuse([...at, 'users'], 'users need a 2022 method with AES');
  const keys = new Map<string, Key>();
  for (const [index, { name, password }] of server.users.entries()) {
    const key = services.key({ method, password: `${identity}:${password}` }, at, [...at, 'users', index, 'password']);
    keys.set(keys.has(name) ? `${name}-${index}` : name, key);
  }
  return keys;
}

export function carriersOf(services: Services, { server, at }: Entry): ReturnType<typeof pluginOf> {
  if (server.plugin !== undefined && networkOf(server.plugin_mode) !== 'tcp') {
    services.into.refuse([...at, 'plugin_mode'], 'a plugin that carries UDP is not supported');
  }
  return pluginOf(server);
}

function tcpOptions(top: RustSettings): Pick<OutboundSocketOptions, 'fastOpen' | 'mptcp' | 'keepAlive'> {
  return { fastOpen: top.fast_open || undefined, mptcp: top.mptcp || undefined, keepAlive: seconds(top.keep_alive) };
}

export function listenSocket(top: RustSettings, host: string): ListenSocketOptions | undefined {
  return unlessEmpty({ ipv6Only: (top.ipv6_only && host === '::') || undefined, ...tcpOptions(top) });
}

export function dialSocket({ into }: Services, top: RustSettings, { server, at }: Entry): OutboundSocketOptions {
  const source = server.outbound_bind_addr ?? top.outbound_bind_addr;
  const family = source === undefined ? undefined : ipFamily(source);
  if (family === 0)
    into.refuse([...(server.outbound_bind_addr ? at : []), 'outbound_bind_addr'], 'this has to be an IP address');
  if (server.outbound_user_cookie !== undefined) into.refuse([...at, 'outbound_user_cookie'], 'this is not supported');
  return {
    sourceIpv4: family === 4 ? source : undefined,
    sourceIpv6: family === 6 ? source : undefined,
    interface: server.outbound_bind_interface ?? top.outbound_bind_interface,
    mark: server.outbound_fwmark ?? top.outbound_fwmark,
    ...tcpOptions(top),
  };
}

/** How this machine gets out: through the last of a chain of proxies, or by its own sockets. */
export function firstHop(
  services: Services,
  top: RustSettings,
  entry: Entry,
): { via?: string; socket?: OutboundSocketOptions } {
  const { server, at } = entry;
  const from = [...(server.outbound_proxy ? at : []), 'outbound_proxy'];
  let hop: ReturnType<typeof firstHop> = { socket: unlessEmpty(dialSocket(services, top, entry)) };
  for (const link of [server.outbound_proxy ?? top.outbound_proxy ?? []].flat()) {
    if (!/^(socks5|https?):\/\//.test(link))
      services.into.refuse(from, 'a proxy starts with socks5://, http:// or https://');
    hop = { via: services.addOutbound('proxy', { link, ...hop }, from) };
  }
  return hop;
}

/** Adds a port for `entry`, or with `forManager` only the route that added ports take. Returns what guards a port. */
export async function addPort(
  services: Services,
  top: RustSettings,
  entry: Entry,
  forManager = false,
): Promise<ReturnType<Services['guardsOf']>> {
  const { server, at } = entry;
  const aclAt = [...(server.acl ? at : []), 'acl'];
  const acl = await services.readAcl(server.acl ?? top.acl, aclAt);
  const guards = services.guardsOf(acl, at);
  const { via, socket = {} } = firstHop(services, top, entry);
  const names: string[] = [];
  if (!forManager) {
    const address = addressOf(services, entry);
    const network = networkOf(server.mode ?? top.mode);
    const handshakeTimeout = seconds(server.timeout ?? top.timeout);
    const rest = {
      network,
      handshakeTimeout,
      carriers: carriersOf(services, entry),
      socket: listenSocket(top, address.host),
      ...guards,
    };
    names.push(services.addServer(address, keysOf(services, entry, address.port), rest, at));
  }
  services.routeServer(names, via ?? services.addDirect(socket, at), acl, aclAt);
  return guards;
}

export function addRemote(services: Services, top: RustSettings, entry: Entry, wantsUdp: boolean): string {
  const { server, at } = entry;
  if (at.length > 0) services.warnOfUnused(server, at, { users: "it is a server's", acl: "it is a server's" });
  const dial = unlessEmpty({ timeout: seconds(server.timeout ?? top.timeout) });
  const hasUdp = wantsUdp && server.mode !== 'tcp_only';
  const rest = {
    carriers: services.clientCarriers(carriersOf(services, entry), hasUdp, at),
    dial,
    ...firstHop(services, top, entry),
  };
  const name = /^[\p{L}\p{N}][\p{L}\p{N} .-]{0,63}$/u.exec(server.remarks ?? server.name ?? '')?.[0];
  return services.addRemote(name ?? 'server', addressOf(services, entry), keyOf(services, entry), rest, at);
}
