// From the config's words to those of the sockets. An option that decides which way traffic goes is honoured, or
// nothing is sent. Any other that cannot be honoured is left out, with a warning.
import { networkInterfaces } from 'node:os';
import { ConfigError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { parseDuration } from '../../base/units.ts';
import type { ListenSocketOptions } from '../../net/fields.ts';
import { canonicalHost, ipFamily, isLoopback, isUnspecified } from '../../net/ip.ts';
import {
  NO_SUCH_INTERFACE,
  obstacleToFastOpen,
  obstacleToMptcp,
  obstacleToSteering,
  type Side,
} from '../../net/sockets/support.ts';
import type { SocketOptions } from '../../net/sockets/types.ts';
import type { OutboundSocketOptions } from './schema.ts';

/** Linux's limit for TCP_KEEPIDLE. */
const MAX_KEEP_ALIVE_SECONDS = 32_767;

function keepAliveOf(keepAlive: string | false | undefined): number | undefined {
  if (typeof keepAlive !== 'string') return keepAlive === false ? 0 : undefined;
  const seconds = parseDuration(keepAlive) / 1000;
  if (seconds >= 1 && seconds <= MAX_KEEP_ALIVE_SECONDS) return Math.round(seconds);
  throw new ConfigError(
    ['keepAlive'],
    `"${keepAlive}" is not between 1s and ${MAX_KEEP_ALIVE_SECONDS}s: false turns it off`,
  );
}

function tuning(options: ListenSocketOptions, side: Side, log: Log): SocketOptions {
  function isUsable(name: string, obstacle: string | undefined): boolean {
    if (obstacle) log.warn(`${name} stays off`, { cause: obstacle });
    return !obstacle;
  }
  const keepAliveSeconds = keepAliveOf(options.keepAlive);
  const mptcp = options.mptcp && isUsable('mptcp', obstacleToMptcp({ keepAliveSeconds }));
  const fastOpen = options.fastOpen && isUsable('fastOpen', obstacleToFastOpen({ mptcp }, side));
  return { keepAliveSeconds, mptcp, fastOpen };
}

function isOurs(host: string): boolean {
  const addresses = Object.values(networkInterfaces()).flatMap((each) => each ?? []);
  return isLoopback(host) || addresses.some(({ address }) => canonicalHost(address) === host);
}

// An address or an interface may come later, as those of a VPN do. Until then the kernel refuses each socket.

function sourceOf(options: OutboundSocketOptions, family: 4 | 6, log: Log): string | undefined {
  const key = `sourceIpv${family}` as const;
  const written = options[key];
  if (written === undefined) return undefined;
  const host = canonicalHost(written);
  if (ipFamily(host) !== family || isUnspecified(host)) {
    throw new ConfigError([key], `"${written}" is not an IPv${family} address to send from`);
  }
  if (!isOurs(host))
    log.warn('this machine lacks the source address: nothing is sent until it has it', { [key]: host });
  return host;
}

function checkSteering(key: 'interface' | 'mark', options: OutboundSocketOptions, log: Log): void {
  const setting = { [key]: options[key] };
  const obstacle = options[key] === undefined ? undefined : obstacleToSteering(setting);
  if (obstacle === NO_SUCH_INTERFACE) log.warn(`${obstacle}: nothing is sent until it exists`, setting);
  else if (obstacle) throw new ConfigError([key], `${key} cannot be set: ${obstacle}`);
}

export function outboundSocketOptions(options: OutboundSocketOptions, log: Log): SocketOptions {
  checkSteering('interface', options, log);
  checkSteering('mark', options, log);
  return {
    ...tuning(options, 'dialling', log),
    source: { 4: sourceOf(options, 4, log), 6: sourceOf(options, 6, log) },
    interface: options.interface,
    mark: options.mark,
  };
}

export function listenSocketOptions(options: ListenSocketOptions, log: Log): SocketOptions {
  return { ...tuning(options, 'listening', log), ipv6Only: options.ipv6Only };
}
