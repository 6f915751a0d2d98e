import { messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { canonicalHost, ipFamily, isLoopback } from '../../net/ip.ts';
import { runTool } from '../tools.ts';
import { guardDns } from './kill-switch.ts';
import { nameServersIn, RESOLV_CONF, readIfThere, setResolvConf, underlyingResolvConf } from './resolv-conf.ts';

const RESOLVED_STUB = '127.0.0.53';
/** Where systemd-resolved, NetworkManager and dnsmasq list the servers that they ask. */
const BEHIND_STUBS = [
  '/run/systemd/resolve/resolv.conf',
  '/run/NetworkManager/no-stub-resolv.conf',
  '/run/dnsmasq/resolv.conf',
];
const RECHECK_MS = 2000;

function listedIn(read: () => string | undefined): string[] {
  try {
    return nameServersIn(read() ?? '')
      .filter((server) => ipFamily(server) !== 0)
      .map(canonicalHost);
  } catch {
    return [];
  }
}

/** For our own lookups. A resolver on this machine would ask through the tunnel, which may be waiting for the answer. */
export function networkNameServers(ours: readonly string[]): string[] {
  const isOutside = (server: string): boolean => !isLoopback(server) && !ours.includes(server);
  const listed = listedIn(underlyingResolvConf);
  if (listed.some(isOutside) || !listed.some(isLoopback)) return listed.filter(isOutside);
  const behind = BEHIND_STUBS.flatMap((path) => listedIn(() => readIfThere(path))).filter(isOutside);
  return behind.length > 0 || ours.length > 0 ? behind : listed;
}

/** It forgets a link's settings when the link goes, so a crash leaves nothing. */
async function tellResolved(device: string, servers: readonly string[], log: Log): Promise<boolean> {
  if (!listedIn(underlyingResolvConf).includes(RESOLVED_STUB)) return false;
  try {
    await runTool('resolvectl', ['dns', device, ...servers]);
    await runTool('resolvectl', ['domain', device, '~.']);
    await runTool('resolvectl', ['default-route', device, 'yes']);
    await runTool('resolvectl', ['flush-caches']);
    return true;
  } catch (error) {
    log.warn(`cannot tell systemd-resolved, so ${RESOLV_CONF} is replaced`, { cause: messageOf(error) });
    return false;
  }
}

/** Returns the function that ends what only this process can. `restoreResolvConf` and `removeDnsGuard` do the rest. */
export async function setDns(device: string, servers: readonly string[], log: Log): Promise<() => Promise<void>> {
  await guardDns(device).catch((error) =>
    log.warn('a program that binds to an interface can still send DNS outside the tunnel', { cause: messageOf(error) }),
  );
  if (await tellResolved(device, servers, log)) {
    return async () => {
      // This fails if the device has gone, and then there is nothing to revert.
      await runTool('resolvectl', ['revert', device]).catch(() => {});
      await runTool('resolvectl', ['flush-caches']).catch(() => {});
    };
  }
  try {
    setResolvConf(servers);
  } catch (error) {
    throw new Error(`cannot set the name server in ${RESOLV_CONF}: ${messageOf(error)}`);
  }
  // A DHCP client writes the file anew with each lease. Until we have, port 53 is routed into the device all the same.
  const timer = setInterval(() => {
    try {
      setResolvConf(servers);
    } catch (error) {
      log.debug(`cannot keep ${RESOLV_CONF}`, { cause: messageOf(error) });
    }
  }, RECHECK_MS).unref();
  return async () => clearInterval(timer);
}
