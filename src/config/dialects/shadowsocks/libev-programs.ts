// What each of libev's programs makes of its settings. Those that are for another program mean nothing to it.
import { resolve } from 'node:path';
import { homeOf } from '../../../base/account.ts';
import type { ConfigPath } from '../../../base/errors.ts';
import { type Address, formatAddress, parseAddress, parseHost, parsePort } from '../../../net/address.ts';
import { ipFamily, isLoopback } from '../../../net/ip.ts';
import type { OutboundSocketOptions } from '../../../routing/outbounds/schema.ts';
import type { Config } from '../../schema.ts';
import type { Role } from '../dialect.ts';
import { isWildcard, networkOf, seconds, splitHost, unlessEmpty } from './fields.ts';
import type { LibevSettings } from './libev-settings.ts';
import { type Key, pluginOf, type Services, socksOptions } from './services.ts';

const DEFAULT_METHOD = 'chacha20-ietf-poly1305';
const DEFAULT_TIMEOUT_S = 60;
const REDIR_TIMEOUT_S = 600;
const LEAST_UDP_TIMEOUT_S = 10;
const MANAGER_SOCKET = '.ss-manager.socks';

const BUFFERS = 'the kernel sizes the buffers';
const UNUSED = {
  use_syslog: 'the log goes to standard error',
  nofile: 'winnow raises the limit on open files as far as it may',
  mtu: 'datagrams of any size are relayed',
  dscp: 'packets are not marked',
  workers: 'one process serves every port',
  tcp_incoming_sndbuf: BUFFERS,
  tcp_incoming_rcvbuf: BUFFERS,
  tcp_outgoing_sndbuf: BUFFERS,
  tcp_outgoing_rcvbuf: BUFFERS,
};

/** Settings, and where they stand in the document. */
export interface Section {
  readonly settings: LibevSettings;
  readonly at: ConfigPath;
}

function tcpOptions({ fast_open, mptcp }: LibevSettings): { fastOpen?: boolean; mptcp?: boolean } {
  return { fastOpen: fast_open || undefined, mptcp: mptcp || undefined };
}

function required<Name extends keyof LibevSettings>(
  services: Services,
  { settings, at }: Section,
  name: Name,
): NonNullable<LibevSettings[Name]> {
  return settings[name] ?? services.into.refuse(at, `"${name}" is missing`);
}

function keyOf(services: Services, { settings, at }: Section): Key {
  return services.key({ ...settings, method: settings.method ?? DEFAULT_METHOD }, at);
}

export function hostsOf(services: Services, { settings, at }: Section): ReturnType<typeof splitHost>[] {
  const written = [settings.server ?? '0.0.0.0'].flat();
  return written.map((host, index) => services.into.at([...at, 'server', index], () => splitHost(host)));
}

function addressesOf(services: Services, section: Section): Address[] {
  return hostsOf(services, section).map(({ host, port }) => ({
    host,
    port: port ?? required(services, section, 'server_port'),
  }));
}

/** Refuses and warns, and applies what holds for the whole process. */
export function applyCommon(services: Services, { settings, at }: Section, role?: Role): void {
  const { into } = services;
  const refuseIf = (isSet: unknown, key: string, why: string): void => void (isSet && into.refuse([...at, key], why));
  for (const key of ['auth', 'one_time_auth'] as const)
    refuseIf(settings[key], key, 'one-time auth is broken: use an AEAD method');
  refuseIf((settings.protocol ?? 'origin') !== 'origin', 'protocol', 'ShadowsocksR is not supported');
  refuseIf(
    (settings.obfs ?? 'plain') !== 'plain',
    'obfs',
    'this obfuscation is not supported: use plugin and plugin_opts',
  );
  refuseIf(settings.forbidden_ip, 'forbidden_ip', 'this is not supported: use an ACL with [outbound_block_list]');
  services.warnOfUnused(settings, at, UNUSED);

  const { config } = into;
  if (settings.ipv6_first) config.dns = { ...config.dns, prefer: 'ipv6' };
  if (settings.verbose) config.log = { level: 'debug' };
  if (settings.user !== undefined) {
    config.user = settings.user;
    into.trace(['user'], [...at, 'user']);
  }
  if (networkOf(settings.mode) !== 'tcp') {
    const earlier = Number.parseInt(config.udp?.timeout ?? '0', 10);
    const timeout = settings.timeout ?? (role === 'redir' ? REDIR_TIMEOUT_S : DEFAULT_TIMEOUT_S);
    config.udp = { timeout: seconds(Math.max(timeout, LEAST_UDP_TIMEOUT_S, earlier)) };
  }
}

/** To a server, `local_address` is the source of its connections. */
function sourcesOf({ into }: Services, { settings, at }: Section): OutboundSocketOptions {
  const sources: OutboundSocketOptions = {};
  for (const key of ['local_ipv4_address', 'local_ipv6_address', 'local_address'] as const) {
    const written = settings[key];
    const host = written && into.at([...at, key], () => parseHost(written));
    if (!host || isWildcard(host)) continue;
    if (key === 'local_address' && settings.local_port !== undefined && (isLoopback(host) || host === 'localhost')) {
      into.warn(
        [...at, key],
        "this is taken for the client's setting: as a server's source address it would reach nothing",
      );
    } else if (ipFamily(host) === 0) into.refuse([...at, key], "a server's source address has to be an IP address");
    else sources[ipFamily(host) === 4 ? 'sourceIpv4' : 'sourceIpv6'] = host;
  }
  return sources;
}

function managerAddressOf({ manager_address: address, workdir, user }: LibevSettings): string {
  if (address === undefined) return resolve(workdir ?? homeOf(user) ?? '/tmp', MANAGER_SOCKET);
  return address.includes(':') ? address : resolve(address);
}

/** Each port's address and key. */
function portsOf(services: Services, section: Section, role: Role): [Address, Key][] {
  const { settings, at } = section;
  const { port_password: passwords, method = DEFAULT_METHOD } = settings;
  if (!passwords) {
    if (role === 'manager') return [];
    const key = keyOf(services, section);
    return addressesOf(services, section).map((address) => [address, key]);
  }
  const ports = Object.entries(passwords).flatMap(([written, password]): [Address, Key][] => {
    const from = [...at, 'port_password', written];
    const port = services.into.at(from, () => parsePort(written));
    const key = services.key({ method, password }, at, from);
    return hostsOf(services, section).map(({ host }) => [{ host, port }, key]);
  });
  const why = 'port_password gives the ports and their passwords';
  services.warnOfUnused(settings, at, { server_port: why, password: why, key: why });
  return ports;
}

/** A plugin at "::" takes IPv4 too, so a second one at 0.0.0.0 would find the port in use. */
function withJoinedWildcards(services: Services, section: Section): Section | undefined {
  const { settings, at } = section;
  if (settings.plugin === undefined) return undefined;
  const hosts = hostsOf(services, section);
  const server = [settings.server ?? []].flat().filter((_, index) => {
    const { host, port } = hosts[index] ?? {};
    return host !== '0.0.0.0' || !hosts.some((other) => other.host === '::' && other.port === port);
  });
  return server.length > 0 && server.length < hosts.length ? { settings: { ...settings, server }, at } : undefined;
}

export async function addServer(
  services: Services,
  written: Section,
  role: 'server' | 'manager',
  isLibev: boolean,
): Promise<void> {
  const { into, context } = services;
  const joined = withJoinedWildcards(services, written);
  const section = joined ?? written;
  const { settings, at } = section;
  const ports = portsOf(services, section, role);
  const acl = await services.readAcl(settings.acl, [...at, 'acl']);
  const hosts = hostsOf(services, section).map(({ host }) => host);
  // libev leaves IPv4 alone on "::". The other programs that read such a file do not.
  const ipv6Only = !joined && hosts.includes('::') && (isLibev || hosts.some((host) => ipFamily(host) === 4));
  const shared = { network: networkOf(settings.mode), carriers: pluginOf(settings), ...services.guardsOf(acl, at) };
  const socketAt = (host: string): object | undefined =>
    unlessEmpty({ ipv6Only: (ipv6Only && host === '::') || undefined, ...tcpOptions(settings) });

  const names = ports.map(([address, key]) =>
    services.addServer(
      address,
      new Map([[`port-${address.port}`, key]]),
      { ...shared, socket: socketAt(address.host) },
      at,
    ),
  );
  const socket = {
    ...sourcesOf(services, section),
    interface: settings.interface,
    fastOpen: tcpOptions(settings).fastOpen,
  };
  services.routeServer(names, services.addDirect(socket, at), acl, [...at, 'acl']);

  if (settings.nameserver !== undefined) {
    into.config.dns = { ...into.config.dns, servers: nameServersOf(settings.nameserver) };
    into.trace(['dns', 'servers'], [...at, 'nameserver']);
  }
  if (role === 'manager') {
    const allowStreamCipher = context.allows.streamCiphers || undefined;
    const listen = managerAddressOf(settings);
    into.config.manager = {
      listen,
      hosts,
      method: settings.method,
      allowStreamCipher,
      ...shared,
      socket: socketAt('::'),
    };
  } else if (settings.manager_address !== undefined) into.config.reportTo = managerAddressOf(settings);
  for (const native of [['reportTo'], ['manager', 'listen']]) into.trace(native, [...at, 'manager_address']);
}

/** Addresses with commas between them. */
export function nameServersOf(written: string, scheme = 'udp'): NonNullable<NonNullable<Config['dns']>['servers']> {
  return written.split(',').map((part) => {
    const server = part.trim();
    return `${scheme}://${ipFamily(server) === 6 ? `[${server}]` : server}`;
  });
}

/** The outbounds to the server of `remote`, with the socket options of `local`. */
export function addRemotes(services: Services, remote: Section, { settings }: Section, name = 'server'): string[] {
  required(services, remote, 'server');
  const key = keyOf(services, remote);
  const socket = unlessEmpty({ interface: settings.interface, ...tcpOptions(settings) });
  const hasUdp = networkOf(settings.mode) !== 'tcp';
  const rest = { carriers: services.clientCarriers(pluginOf(remote.settings), hasUdp, remote.at), socket };
  return addressesOf(services, remote).map((address) => services.addRemote(name, address, key, rest, remote.at));
}

/** libev takes servers that all have IPv6 addresses for a sign that this machine has no IPv4. */
function loopbackFor(services: Services, section: Section): string {
  return hostsOf(services, section).every(({ host }) => ipFamily(host) === 6) ? '::1' : '127.0.0.1';
}

export async function addClient(
  services: Services,
  section: Section,
  role: 'local' | 'tunnel' | 'redir',
  remotes: string[],
  name: string = role,
): Promise<void> {
  const { into } = services;
  const { settings, at } = section;
  const address = settings.local_address ?? loopbackFor(services, section);
  const host = into.at([...at, 'local_address'], () => parseHost(address));
  const listen = formatAddress({ host, port: required(services, section, 'local_port') });
  const way = services.addGroup('random', remotes, at);
  const from = [...at, 'local_port'];
  if (role === 'local') {
    const inbound = services.addInbound(
      name,
      { type: 'proxy', listen, protocols: ['socks5'], ...socksOptions(settings.mode) },
      from,
    );
    const acl = await services.readAcl(settings.acl, [...at, 'acl']);
    const direct = acl && services.addDirect({ interface: settings.interface }, at);
    return services.routeClient(inbound, { tcp: way, direct }, acl, [...at, 'acl']);
  }
  if (role === 'redir') {
    services.warnOfUnused(settings, at, { acl: 'ss-redir sends everything to the server' });
    const tcp = settings.tcp_tproxy ? 'tproxy' : 'redirect';
    for (const inbound of services.addRedir(name, { listen }, settings.mode, tcp, from)) {
      services.routeClient(inbound, { tcp: way }, undefined, at);
    }
    return;
  }
  const written = required(services, section, 'tunnel_address');
  const target = formatAddress(into.at([...at, 'tunnel_address'], () => parseAddress(written)));
  const inbound = services.addInbound(
    name,
    { type: 'tunnel', listen, target, network: networkOf(settings.mode) },
    from,
  );
  services.warnOfUnused(settings, at, { acl: 'a tunnel sends everything to the server' });
  services.routeClient(inbound, { tcp: way }, undefined, at);
}
