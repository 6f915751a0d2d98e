// sslocal: what it listens for, and which servers it sends that to.
import type { ConfigPath } from '../../../base/errors.ts';
import { formatAddress, parseHost } from '../../../net/address.ts';
import { ipFamily } from '../../../net/ip.ts';
import type { ProxyInboundOptions } from '../../../protocols/proxy/schema.ts';
import type { DnsInboundOptions } from '../../../routing/dns/schema.ts';
import { decode } from '../../read/decode.ts';
import { parseJson5 } from '../../read/json5.ts';
import type { InboundOptions } from '../../schema.ts';
import type { Acl } from './acl.ts';
import { conditionsOf, namesIn } from './acl-rules.ts';
import { networkOf, seconds } from './fields.ts';
import { addRemote, dialSocket, type Entry, firstHop, hostOf, listenSocket } from './rust-servers.ts';
import { loginFile, type RustLocal, type RustSettings } from './rust-settings.ts';
import { type Services, socksOptions } from './services.ts';

interface Local {
  readonly local: RustLocal;
  readonly at: ConfigPath;
}

export function localsOf(top: RustSettings): Local[] {
  const listed = (top.locals ?? []).map((local, index): Local => ({ local, at: ['locals', index] }));
  const hasOwn = top.local_port !== undefined || (listed.length === 0 && top.local_address !== undefined);
  return [...(hasOwn ? [{ local: top, at: [] }] : []), ...listed.filter(({ local }) => !local.disabled)];
}

function addressIn(
  { into }: Services,
  { local, at }: Local,
  name: 'local' | 'local_udp' | 'forward' | 'local_dns' | 'remote_dns',
  defaults: { host?: string; port?: number } = {},
): { host: string; port: number } {
  const host = local[`${name}_address`] ?? defaults.host ?? into.refuse(at, `"${name}_address" is missing`);
  const port = local[`${name}_port`] ?? defaults.port ?? into.refuse(at, `"${name}_port" is missing`);
  return { host: into.at([...at, `${name}_address`], () => parseHost(host.trim())), port };
}

async function loginsOf(services: Services, { local, at }: Local): Promise<Partial<ProxyInboundOptions>> {
  const isHttp = local.protocol === 'http';
  const key = isHttp || !local.socks5_auth_config_path ? 'http_auth_config_path' : 'socks5_auth_config_path';
  const path = local[key];
  if (path === undefined) return { protocols: isHttp ? ['http'] : undefined };
  if (!isHttp && local.socks5_auth_config_path && local.http_auth_config_path) {
    services.into.warn([...at, 'http_auth_config_path'], 'this port speaks only SOCKS5: give HTTP a port of its own');
  }
  const { text, origin } = await services.readFile(path, [...at, key]);
  const { password, basic } = decode(parseJson5(text, origin), loginFile, { unknownKeys: 'error' }).value;
  const users = (password ?? basic)?.users.map(({ user_name: name, password }) => ({ name, password })) ?? [];
  if (users.length === 0) services.into.refuse([...at, key], 'this file lists no user');
  return { protocols: isHttp ? ['http'] : key === 'http_auth_config_path' ? ['socks5', 'http'] : ['socks5'], users };
}

function dnsOptions(
  services: Services,
  entry: Local,
  proxy: string,
  direct: string,
  acl: Acl | undefined,
  serverNames: string[],
): Pick<DnsInboundOptions, 'servers' | 'rules'> {
  const remote = [
    { url: `tcp://${formatAddress(addressIn(services, entry, 'remote_dns', { port: 53 }))}`, via: proxy },
  ];
  const hasNear = ipFamily(entry.local.local_dns_address ?? '') !== 0;
  if (!acl && !(hasNear && serverNames.length > 0)) return { servers: remote };
  if (!hasNear) {
    services.into.refuse([...entry.at, 'local_dns_address'], 'local_dns_address has to be an IP address');
  }
  const near = [{ url: `udp://${formatAddress(addressIn(services, entry, 'local_dns', { port: 53 }))}`, via: direct }];
  // Where this is the machine's own resolver, the server's name cannot be asked through that server.
  const own = serverNames.length > 0 ? [{ exactDomain: serverNames, servers: near }] : [];
  if (!acl) return { servers: remote, rules: own };
  const lists = [[namesIn(acl.white), remote] as const, [namesIn(acl.black), near] as const];
  const hasNetworks = [...acl.white, ...acl.black].some(({ kind }) => kind === 'cidr');
  if (hasNetworks)
    services.into.warn(entry.at, 'names that the ACL does not list are asked of the remote name server alone');
  return {
    servers: acl.whiteListOnly && !hasNetworks ? near : remote,
    rules: [
      ...own,
      ...lists.filter(([names]) => names.length > 0).map(([names, servers]) => ({ ...conditionsOf(names), servers })),
    ],
  };
}

/** The outbound for a SIP008 list that is fetched, if there is one. */
function addOnlineConfig(services: Services, top: RustSettings): string[] {
  if (!top.online_config) return [];
  const { config_url: url, update_interval, allowed_plugins } = top.online_config;
  const { into, context } = services;
  into.config.allowPlugins = allowed_plugins;
  into.trace(['allowPlugins'], ['online_config', 'allowed_plugins']);
  const allowStreamCipher = context.allows.streamCiphers || undefined;
  const hop = firstHop(services, top, { server: top, at: [] });
  const options = { type: 'dynamic', url, refresh: seconds(update_interval), allowStreamCipher, ...hop } as const;
  return [services.addOutbound('online', options, ['online_config', 'config_url'])];
}

/** Of the servers that are meant for each network, the quickest. Where none is, they all are. */
function addWays(services: Services, top: RustSettings, servers: Entry[]): { tcp: string; udp: string } {
  const wantsUdp = localsOf(top).some(
    ({ local: { protocol = 'socks', mode = top.mode } }) =>
      ['socks', 'tunnel', 'redir'].includes(protocol) && networkOf(mode) !== 'tcp',
  );
  const names = servers.map((entry) => addRemote(services, top, entry, wantsUdp));
  const fetched = addOnlineConfig(services, top);
  const wayFor = (network: 'tcp' | 'udp'): string => {
    const fit = names.filter((_, index) => {
      const { server, at } = servers[index] as Entry;
      const weight = server[`${network}_weight`] ?? 1;
      if (weight > 0 && weight < 1) services.into.warn([...at, `${network}_weight`], 'any weight above 0 counts as 1');
      return weight > 0 && networkOf(server.mode ?? 'tcp_and_udp') !== (network === 'tcp' ? 'udp' : 'tcp');
    });
    return services.addGroup('fastest', [...(fit.length + fetched.length > 0 ? fit : names), ...fetched], ['servers']);
  };
  return { tcp: wayFor('tcp'), udp: wayFor('udp') };
}

export async function addLocals(services: Services, top: RustSettings, servers: Entry[]): Promise<void> {
  const { into } = services;
  const locals = localsOf(top);
  if (locals.length === 0) into.refuse([], 'a client needs "local_port", or an entry of "locals" that is not disabled');
  if (servers.length === 0 && !top.online_config)
    into.refuse([], 'a client needs "server", or an entry of "servers" that is not disabled');
  const ways = addWays(services, top, servers);
  const serverNames = [...new Set(servers.map((each) => hostOf(services, each)))].filter(
    (host) => ipFamily(host) === 0,
  );
  const loopback = top.ipv6_first ? '::1' : '127.0.0.1';

  for (const entry of locals) {
    const { local, at } = entry;
    const { protocol = 'socks' } = local;
    if (protocol === 'tun' || protocol === 'fake-dns') {
      into.refuse([...at, 'protocol'], `${protocol} is not supported`);
    }
    const address = addressIn(services, entry, 'local', { host: loopback });
    const base = { listen: formatAddress(address), socket: listenSocket(top, address.host) };
    const mode = local.mode ?? (protocol === 'dns' ? 'tcp_and_udp' : top.mode);
    // Without an address of its own, a port for UDP is on loopback, wherever TCP listens.
    const hasUdpPort = local.local_udp_port !== undefined && networkOf(mode) !== 'tcp';
    const udpAt = hasUdpPort ? addressIn(services, entry, 'local_udp', { host: loopback }) : address;
    const isUdpApart = formatAddress(udpAt) !== base.listen;
    const aclAt = [...(local.acl ? at : []), 'acl'];
    const acl = await services.readAcl(local.acl ?? top.acl, aclAt);
    // What an ACL bypasses needs the mark or the interface too.
    const { fastOpen: _, ...socket } = dialSocket(services, top, { server: top, at: [] });
    const direct = acl ? services.addDirect(socket, aclAt) : 'direct';

    let options: InboundOptions | undefined;
    if (protocol === 'tunnel') {
      options = {
        type: 'tunnel',
        ...base,
        target: formatAddress(addressIn(services, entry, 'forward')),
        network: networkOf(mode),
      };
    } else if (protocol === 'dns') {
      options = {
        type: 'dns',
        ...base,
        network: networkOf(mode),
        ...dnsOptions(services, entry, ways.tcp, direct, acl, serverNames),
      };
    } else if (protocol !== 'redir') {
      const logins = await loginsOf(services, entry);
      options = {
        type: 'proxy',
        ...base,
        ...logins,
        ...(protocol === 'socks' && socksOptions(mode, Boolean(logins.users) || isUdpApart)),
      };
    }
    if (isUdpApart && protocol !== 'http') {
      if (protocol !== 'socks')
        into.refuse(
          [...at, 'local_udp_port'],
          'UDP listens elsewhere: give it an entry of its own, with the mode udp_only',
        );
      into.warn([...at, 'local_udp_port'], 'this has no effect: each SOCKS5 association is told its own port');
    }
    const launchd = 'winnow opens its own sockets';
    services.warnOfUnused(local, at, {
      client_cache_size: 'winnow sizes its cache',
      launchd_tcp_socket_name: launchd,
      launchd_udp_socket_name: launchd,
    });
    const from = [...at, 'local_port'];
    const names = options
      ? [services.addInbound(protocol, options, from)]
      : services.addRedir(protocol, base, mode, local.tcp_redir ?? 'redirect', from);
    const udp = networkOf(mode) === 'tcp' ? ways.tcp : ways.udp;
    const followsAcl = protocol !== 'tunnel' && protocol !== 'dns';
    for (const name of names) services.routeClient(name, { ...ways, udp, direct }, followsAcl ? acl : undefined, aclAt);
  }
}
