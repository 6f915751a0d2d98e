import type { Address } from './address.ts';
import type { Cancellation } from './cancellation.ts';
import type { Dialer, DialOptions } from './dialer.ts';
import { bindFor } from './direct-bind.ts';
import { withFastOpen } from './direct-fast-open.ts';
import { DirectPackets } from './direct-packets.ts';
import { blockedTarget, NetError } from './errors.ts';
import { ipFamily } from './ip.ts';
import { Race } from './race.ts';
import { findAddresses, type Resolver } from './resolver.ts';
import { localHostTowards, sockets as systemSockets } from './sockets/index.ts';
import type { Listener, SocketOptions, Sockets, TcpStream } from './sockets/types.ts';
import type { Stream } from './stream.ts';

/** The connection attempt delay of RFC 8305, section 5. */
export const STAGGER_MS = 250;
const MAX_ATTEMPTS_PER_FAMILY = 8;

export interface DirectOptions {
  readonly sockets?: Sockets;
  readonly socketOptions?: SocketOptions;
}

/** The dialer at the bottom of every chain: this machine's own sockets. */
export function createDirect(
  resolver: Resolver,
  { sockets = systemSockets, socketOptions = {} }: DirectOptions = {},
): Required<Dialer> {
  const toProxy = { ...socketOptions, sendsAtOnce: true };
  // Only a target is judged by `permits`. The way to a proxy is the one that a censor watches.
  const toTarget = { ...toProxy, joinsLastAck: true };
  const udpOptions = { 4: socketOptions, 6: { ...socketOptions, ipv6Only: true } };
  const bindUdp = (family: 4 | 6) =>
    sockets.bindUdp(
      { host: socketOptions.source?.[family] ?? (family === 4 ? '0.0.0.0' : '::'), port: 0 },
      udpOptions[family],
    );

  function dial(
    to: Address,
    { permits, sendsAtOnce }: DialOptions,
    cancellation: Cancellation | undefined,
  ): Promise<Stream> {
    if (permits && !permits(to)) return Promise.reject(blockedTarget());
    return sockets.connect(to, sendsAtOnce ? (permits ? toTarget : toProxy) : socketOptions, cancellation);
  }

  function raceAddresses({ host: name, port }: Address, options: DialOptions): Promise<Stream> {
    const race = new Race<Stream>({
      staggerMs: STAGGER_MS,
      cancellation: options.cancellation,
      discard: (loser) => loser.close(),
    });
    const attemptAt = (host: string) => (cancellation: Cancellation) => dial({ host, port }, options, cancellation);
    findAddresses(resolver, name, options.asker, {
      found: (hosts) => race.enter(hosts.slice(0, MAX_ATTEMPTS_PER_FAMILY).map(attemptAt)),
      done: (error) => race.closeEntries(error),
    });
    return race.winner;
  }

  function connect(target: Address, options: DialOptions): Promise<Stream> {
    if (target.port === 0) return Promise.reject(new NetError('ECONNREFUSED', 'port 0 cannot be connected to'));
    return ipFamily(target.host) === 0 ? raceAddresses(target, options) : dial(target, options, options.cancellation);
  }

  async function listen(peerHost: string, accept: (stream: TcpStream) => void): Promise<Listener> {
    const source = socketOptions.source?.[ipFamily(peerHost) === 6 ? 6 : 4];
    const host = source ?? (await localHostTowards(peerHost, socketOptions));
    return sockets.listen({ host, port: 0 }, socketOptions, accept);
  }

  return {
    connect: socketOptions.fastOpen ? withFastOpen(connect) : connect,
    openPackets: (options) => new DirectPackets(resolver, bindUdp, options),
    bind: (peer, options) => bindFor(peer, options, resolver, listen),
  };
}
