import { randomInt } from 'node:crypto';
import { networkInterfaces } from 'node:os';
import { codeOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { canonicalHost, ipFamily, isLoopback, isUnspecified } from '../net/ip.ts';
import { sockets } from '../net/sockets/index.ts';
import { TargetPolicy } from '../routing/target-policy.ts';

/** Below the ports that systems give to outgoing connections, one of which could hold ours at the next start. */
const PORTS = [10_000, 32_768] as const;
const PORT_ATTEMPTS = 50;

export const randomPort = (): number => randomInt(...PORTS);

async function isTaken(host: string, port: number): Promise<boolean> {
  try {
    (await sockets.listen({ host, port }, {}, (stream) => stream.abort())).close();
    (await sockets.bindUdp({ host, port }, {})).close();
    return false;
  } catch (error) {
    // The engine meets any other failure again, and explains it.
    return codeOf(error) === 'EADDRINUSE';
  }
}

/** A random port that is free for both TCP and UDP. */
export async function unusedPort(host: string): Promise<number> {
  for (let attempt = 0; attempt < PORT_ATTEMPTS; attempt++) {
    const port = randomPort();
    if (!(await isTaken(ipFamily(host) === 0 ? '0.0.0.0' : host, port))) return port;
  }
  throw new Error('found no free port: name one with --listen');
}

function interfaceHosts(): string[] {
  try {
    return Object.values(networkInterfaces())
      .flatMap((addresses) => addresses ?? [])
      .filter(({ internal, scopeid, address }) => !internal && !scopeid && !address.startsWith('169.254.'))
      .map(({ address }) => canonicalHost(address));
  } catch {
    // Android and some sandboxes do not list them.
    return [];
  }
}

export { parseLinkHost } from '../net/address.ts';

/** The host for links when none was given. Asking a service for our address would tell it that a server is here. */
export function guessHost(bound: string, log: Log, localHosts = interfaceHosts()): string {
  const policy = new TargetPolicy();
  const isPublic = (host: string): boolean => policy.permits({ host, port: 443 }, false);
  if (isPublic(bound)) return bound;

  const rank = (host: string): number => (isPublic(host) ? 0 : 10) + ipFamily(host);
  const reachable = localHosts.filter((host) => bound === '::' || ipFamily(host) === 4);
  const host = isUnspecified(bound) ? (reachable.sort((a, b) => rank(a) - rank(b))[0] ?? '127.0.0.1') : bound;
  const reach = isPublic(host) ? '' : `, and only this ${isLoopback(host) ? 'machine' : 'network'} can reach it`;
  log.warn(`the link's host is a guess${reach}: give the public name or address with --host`, { host });
  return host;
}
