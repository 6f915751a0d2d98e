// Sends this machine's traffic into a TUN device, and gives it back. Each change is recorded before or as it is made,
// in the place that it changes, so any later process can undo it and no record outlives what it describes.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { codeOf, messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { NetworkSet, parseNetwork } from '../../net/cidr.ts';
import { canonicalHost, ipFamily, isLoopback } from '../../net/ip.ts';
import { ownTraffic } from '../../net/own-traffic.ts';
import { requireDevice } from '../support.ts';
import { DEFAULT_NAME, parseDeviceName } from '../tun/addresses.ts';
import { networkNameServers, setDns } from './dns.ts';
import { hasKillSwitch, type KillSwitch, liftKillSwitch, raiseKillSwitch, removeDnsGuard } from './kill-switch.ts';
import { restoreResolvConf } from './resolv-conf.ts';
import { raiseDevice, restoreRoutes, setRoutes } from './routes.ts';

export interface TakeOverOptions {
  /** A device that exists. It is given `addresses`, as in 198.18.0.1/16, and brought up. */
  readonly name: string;
  readonly addresses: readonly string[];
  readonly routes: readonly string[];
  /** The system's name servers from now on. Port 53 of every other address is then routed into the device too. */
  readonly dns?: readonly string[];
  readonly killSwitch?: KillSwitch;
  readonly log: Log;
}

export interface TakenOver {
  /** Leaves the kill switch up. Never rejects, and may be called again. */
  restore(): Promise<void>;
}

const HOW_TO_LIFT = 'lift it with "winnow disconnect"';

/** An abstract socket belongs to the network namespace, as routes do, and goes with its process. */
async function lock(): Promise<() => Promise<unknown>> {
  const server = createServer((socket) => socket.destroy()).unref();
  await once(server.listen('\0winnow-takeover'), 'listening').catch((error) => {
    if (codeOf(error) !== 'EADDRINUSE') throw error;
    throw new Error("a running winnow holds this machine's routes and DNS: stop it first");
  });
  return () => once(server.close(), 'close');
}

/** Tries every step, whatever becomes of the others. Returns whether there was anything to undo. */
async function undo(): Promise<boolean> {
  const results = await Promise.allSettled([(async () => restoreResolvConf())(), removeDnsGuard(), restoreRoutes()]);
  for (const result of results) if (result.status === 'rejected') throw result.reason;
  return results.some((result) => result.status === 'fulfilled' && result.value);
}

/** Call it before anything is dialled: only sockets that are made afterwards pass the device by. */
export async function takeOver(options: TakeOverOptions): Promise<TakenOver> {
  const { name, killSwitch, log } = options;
  const trimmed = (list: readonly string[]): string[] => list.map((text) => text.trim());
  const [addresses, routes] = [trimmed(options.addresses), trimmed(options.routes)];
  const dns = (options.dns ?? []).map(canonicalHost);
  // All of these go into scripts for `ip` and `nft`.
  parseDeviceName(name);
  for (const address of [...addresses, ...dns]) parseNetwork(address);
  const routed = new NetworkSet(routes.map(parseNetwork));
  if (routes.length + dns.length === 0 && !killSwitch) {
    await raiseDevice(name, addresses);
    return { restore: async () => {} };
  }

  const unlock = await lock();
  let endDns: (() => Promise<void>) | undefined;
  let isBlocking = false;
  async function giveBack(): Promise<void> {
    try {
      await endDns?.();
      await undo();
    } catch (error) {
      log.error('cannot restore routes and DNS: try "winnow disconnect"', { cause: messageOf(error) });
    }
    ownTraffic.bypass = undefined;
    await unlock();
    if (isBlocking) log.warn(`the kill switch stays up, so this machine is offline: ${HOW_TO_LIFT}`);
  }

  try {
    if (killSwitch) await raiseKillSwitch(name, killSwitch);
    isBlocking = Boolean(killSwitch) || (await hasKillSwitch());
    if (isBlocking && !killSwitch) log.warn(`the kill switch of an earlier run is still up: ${HOW_TO_LIFT}`);
    if (await undo()) log.info('undid the routes and DNS that an earlier run had left');
    ownTraffic.bypass = {
      nameServers: () => networkNameServers(dns),
      catches: (host) => ipFamily(host) === 0 || (!isLoopback(host) && (isBlocking || routed.has(host))),
    };
    await raiseDevice(name, addresses);
    await setRoutes({ name, addresses, routes, takesDns: dns.length > 0 });
    if (dns.length > 0) endDns = await setDns(name, dns, log);
    if (networkNameServers(dns).length === 0) {
      log.warn('no name server outside this machine is known: a server needs an address, or an entry in /etc/hosts');
    }
  } catch (error) {
    await giveBack();
    throw error;
  }
  let restored: Promise<void> | undefined;
  return { restore: () => (restored ??= giveBack()) };
}

/** Ahead of `takeOver`, so that a start which fails before it still leaves nothing open. */
export async function blockEarly(given: string | undefined, killSwitch: KillSwitch): Promise<void> {
  requireDevice('the kill switch', ['CAP_NET_ADMIN']);
  const name = parseDeviceName(given ?? DEFAULT_NAME);
  const unlock = await lock();
  await raiseKillSwitch(name, killSwitch).finally(unlock);
}

/** Undoes all that a winnow which no longer runs has left, and says what that was. */
export async function release(): Promise<{ settings: boolean; killSwitch: boolean }> {
  const unlock = await lock();
  try {
    const killSwitch = await liftKillSwitch();
    return { killSwitch, settings: await undo() };
  } finally {
    await unlock();
  }
}
