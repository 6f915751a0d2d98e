import dns from 'node:dns';
import os from 'node:os';
import { keptFresh } from '../../base/fresh.ts';
import type { Log } from '../../base/log.ts';
import { type Address, parseAddress } from '../../net/address.ts';
import { createDirect } from '../../net/direct.ts';
import { canonicalHost, ipFamily } from '../../net/ip.ts';
import { ownTraffic } from '../../net/own-traffic.ts';
import { type Family, NO_NAMES, type Resolver } from '../../net/resolver.ts';
import { type HostTable, hostsFileReader } from './hosts.ts';
import { NameServers } from './name-servers.ts';
import { DnsResolver } from './resolver.ts';
import { udpUpstream } from './upstream.ts';

const MAX_SETTINGS_AGE_MS = 5000;
const MAX_NAME_SERVERS = 3;
const DNS_PORT = 53;

const HOSTS_FILE =
  process.platform === 'win32'
    ? `${process.env.SystemRoot ?? 'C:\\Windows'}\\System32\\drivers\\etc\\hosts`
    : '/etc/hosts';

/** Where the system keeps its settings. */
export interface SystemSources {
  readonly hostsFile?: string;
  /** As `dns.getServers` writes them: an IP address, with a port unless that is 53. */
  readonly nameServers?: () => string[];
}

/** A new instance reads the system's settings anew, on every platform. No query goes through it. */
const systemNameServers = (): string[] => ownTraffic.bypass?.nameServers() ?? new dns.Resolver().getServers();

function serverAddresses(listed: string[]): Address[] {
  return listed
    .filter((text) => !text.includes('%')) // Our sockets cannot name a link-local address's interface.
    .slice(0, MAX_NAME_SERVERS)
    .map((text) => (ipFamily(text) === 0 ? parseAddress(text) : { host: canonicalHost(text), port: DNS_PORT }));
}

/** IPv4, unless this machine has only IPv6. Datagrams cannot be raced, so the first choice has to work. */
function workingFamily(): Family {
  try {
    const families = Object.values(os.networkInterfaces())
      .flatMap((addresses) => addresses ?? [])
      .filter(({ address, internal, scopeid }) => !internal && !scopeid && !address.startsWith('169.254.'))
      .map(({ family }) => family);
    return families.includes('IPv6') && !families.includes('IPv4') ? 6 : 4;
  } catch {
    return 4;
  }
}

export function systemHosts(path = HOSTS_FILE): () => HostTable {
  return keptFresh(MAX_SETTINGS_AGE_MS, hostsFileReader(path));
}

/** Our own resolver on the system's hosts file and name servers. It reads and opens nothing before the first name. */
export function createSystemResolver(
  { hostsFile = HOSTS_FILE, nameServers = systemNameServers }: SystemSources = {},
  log?: Log,
): Resolver & { close(): void } {
  const direct = createDirect(NO_NAMES);
  let servers = new NameServers([]);
  let known = '';

  /** The same object while the list stays the same, since it remembers which server works. */
  function currentServers(): NameServers {
    const listed = nameServers();
    if (listed.join() !== known) {
      servers = new NameServers(serverAddresses(listed).map((server) => udpUpstream(direct, server)));
      known = listed.join();
    }
    return servers;
  }

  return new DnsResolver(
    {
      hosts: systemHosts(hostsFile),
      servers: keptFresh(MAX_SETTINGS_AGE_MS, currentServers),
      preferred: keptFresh(MAX_SETTINGS_AGE_MS, workingFamily),
    },
    log,
  );
}
