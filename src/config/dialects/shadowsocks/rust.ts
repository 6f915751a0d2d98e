// shadowsocks-rust's JSON5.
import { resolve } from 'node:path';
import { formatAddress, parseHost } from '../../../net/address.ts';
import type { Node } from '../../read/tree.ts';
import type { DialectContext } from '../dialect.ts';
import { Translation } from '../translation.ts';
import { networkOf, seconds, unlessEmpty, VITAL_KEYS, withoutBlanks } from './fields.ts';
import { nameServersOf } from './libev-programs.ts';
import { type Choice, describeChoice, signOfServer } from './role.ts';
import { addLocals, localsOf } from './rust-locals.ts';
import { addPort, carriersOf, type Entry, hostOf, listenSocket, serversOf } from './rust-servers.ts';
import { type RustSettings, rustSettings } from './rust-settings.ts';
import { Services } from './services.ts';

const UNUSED = {
  log: 'the log goes to standard error, at the level of --log-level',
  runtime: 'one thread serves every port',
  security: 'replays are always refused',
  balancer: "servers are judged by the users' own traffic, without probes",
  nofile: 'winnow raises the limit on open files as far as it may',
  udp_mtu: 'datagrams of any size are relayed',
  dns_cache_size: 'winnow sizes its cache',
  outbound_udp_allow_fragmentation: 'the kernel decides',
  inbound_udp_allow_fragmentation: 'the kernel decides',
  nameserver: 'shadowsocks-rust has the key "dns" for this',
};

/** The name servers that `dns` may name by a word. Their certificates hold these addresses. */
const PROVIDERS = new Map([
  ['google', ['8.8.8.8', '8.8.4.4']],
  ['cloudflare', ['1.1.1.1', '1.0.0.1']],
  ['quad9', ['9.9.9.9', '149.112.112.112']],
]);

function chooseRole(services: Services, top: RustSettings, servers: Entry[]): Choice {
  if (top.manager_address !== undefined && servers.length === 0)
    return { role: 'manager', since: 'it has manager_address and no server' };
  if (localsOf(top).length === 0 && !top.locals?.length && !top.online_config) {
    return { role: 'server', since: 'it has neither local_port nor locals' };
  }
  for (const entry of servers) {
    const { plugin, plugin_opts, users } = entry.server;
    const since = users ? 'a server has users' : signOfServer([hostOf(services, entry)], plugin, plugin_opts);
    if (since) return { role: 'server', since };
  }
  return {
    role: 'local',
    since: `it has ${top.locals ? 'locals' : top.online_config ? 'online_config' : 'local_port'}`,
  };
}

function dnsServersOf({ into }: Services, { dns }: RustSettings): ReturnType<typeof nameServersOf> | undefined {
  if (dns === undefined || dns === 'system') return undefined;
  if (typeof dns !== 'string' || /^unix:|_h3$/.test(dns))
    return into.refuse(['dns'], 'this form is not supported: give addresses');
  const [, provider = '', scheme = 'udp'] = /^([a-z\d]+)(?:_(tls|https))?$/.exec(dns) ?? [];
  const known = PROVIDERS.get(provider)?.map((host) => `${scheme}://${host}${scheme === 'https' ? '/dns-query' : ''}`);
  return known ?? nameServersOf(dns.replace(/^(tcp|udp):\/\//, ''), dns.startsWith('tcp://') ? 'tcp' : 'udp');
}

function managerAddressOf({ into }: Services, { manager_address: address, manager_port: port }: RustSettings): string {
  if (address === undefined) return into.refuse([], '"manager_address" is missing');
  if (port === undefined) return address.includes(':') ? address : resolve(address);
  return formatAddress({ host: into.at(['manager_address'], () => parseHost(address)), port });
}

export async function translateRust(tree: Node, context: DialectContext): Promise<Translation> {
  const into = new Translation(withoutBlanks(tree));
  const services = new Services(into, context, true);
  const top = into.decode(rustSettings, 'warn', [], VITAL_KEYS);
  const servers = serversOf(top);
  const choice = context.role ? { role: context.role } : chooseRole(services, top, servers);
  const { role } = choice;
  into.role = describeChoice(`ss${role}`, choice);
  services.warnOfUnused(top, [], UNUSED);
  if (top.outbound_user_cookie !== undefined) into.refuse(['outbound_user_cookie'], 'this is not supported');

  const { config } = into;
  if (role === 'server' || role === 'manager') {
    for (const entry of servers) await addPort(services, top, entry);
    if (role === 'manager') {
      const own = { server: top, at: [] };
      config.manager = {
        listen: managerAddressOf(services, top),
        hosts: ['0.0.0.0'],
        method: top.method,
        allowStreamCipher: context.allows.streamCiphers || undefined,
        network: networkOf(top.mode),
        carriers: carriersOf(services, own),
        socket: listenSocket(top, '0.0.0.0'),
        ...(await addPort(services, top, own, true)),
      };
    } else if (top.manager_address !== undefined) config.reportTo = managerAddressOf(services, top);
  } else await addLocals(services, top, servers);

  config.dns = unlessEmpty({ servers: dnsServersOf(services, top), prefer: top.ipv6_first ? 'ipv6' : undefined });
  config.udp = unlessEmpty({ timeout: seconds(top.udp_timeout), mappings: top.udp_max_associations || undefined });
  into.trace(['dns'], ['dns']);
  for (const native of [['reportTo'], ['manager', 'listen']]) into.trace(native, ['manager_address']);
  return services.finish();
}
