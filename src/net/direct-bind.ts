import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import type { Address } from './address.ts';
import type { Binding, DialOptions } from './dialer.ts';
import { blockedTarget, NetError } from './errors.ts';
import { canonicalHost, ipFamily, isUnspecified } from './ip.ts';
import { findAddresses, type Hosts, type Resolver } from './resolver.ts';
import type { Listener, TcpStream } from './sockets/types.ts';

type Listen = (at: Address, accept: (stream: TcpStream) => void) => Promise<Listener>;

/** The permitted addresses of `peer`, of the first family that has any. */
function hostsOf(peer: Address, { permits, asker, cancellation }: DialOptions, resolver: Resolver): Promise<Hosts> {
  return new Promise((resolve, reject) => {
    cancellation?.onCancel(reject);
    const found = (hosts: Hosts): void => {
      const permitted = hosts.filter((host) => permits?.({ host, port: peer.port }) ?? true);
      if (permitted.length > 0) resolve(permitted);
    };
    const done = (error?: Error): void => reject(error ?? blockedTarget());
    if (ipFamily(peer.host) === 0) findAddresses(resolver, peer.host, asker, { found, done });
    else {
      found([peer.host]);
      done();
    }
  });
}

/** Our address on the route to `host`. Connecting a UDP socket makes the kernel choose it, and sends nothing. */
async function localHostTowards(host: string): Promise<string> {
  const family = ipFamily(host);
  const probe = createSocket({
    type: family === 6 ? 'udp6' : 'udp4',
    lookup: (address, _options, done) => done(null, address, family),
  });
  try {
    const connected = once(probe, 'connect');
    probe.connect(9, host);
    await connected;
    return canonicalHost(probe.address().address);
  } finally {
    probe.close();
  }
}

/** Waits for one connection from `peer`, from any of its ports. Anyone else is reset, and the wait goes on. */
export async function bindFor(
  peer: Address,
  options: DialOptions,
  resolver: Resolver,
  listen: Listen,
): Promise<Binding> {
  if (isUnspecified(peer.host)) throw new NetError('EBLOCKED', 'BIND must name the host that will connect');
  const { cancellation } = options;
  const hosts = await hostsOf(peer, options, resolver);
  const host = await localHostTowards(hosts[0] as string);

  let hand: ((stream: TcpStream) => void) | undefined;
  const listener = await listen({ host, port: 0 }, (stream) => {
    if (hand && hosts.includes(stream.remote.host)) hand(stream);
    else stream.abort();
  });
  const accepted: Binding['accepted'] = new Promise((resolve, reject) => {
    const stop = (): void => {
      if (hand) listener.close();
      hand = undefined;
    };
    hand = (stream) => {
      stop();
      resolve({ stream, from: stream.remote });
    };
    cancellation?.onCancel((reason) => {
      stop();
      reject(reason);
    });
  });
  // The caller may be cancelled before it looks at this.
  accepted.catch(() => {});
  if (cancellation?.reason) throw cancellation.reason;
  return { address: listener.local, accepted };
}
