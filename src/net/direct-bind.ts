import type { Address } from './address.ts';
import type { Binding, DialOptions } from './dialer.ts';
import { blockedTarget, NetError } from './errors.ts';
import { ipFamily, isUnspecified } from './ip.ts';
import { findAddresses, type Hosts, type Resolver } from './resolver.ts';
import type { Listener, TcpStream } from './sockets/types.ts';

/** Listens on a free port, at the local address that `peerHost` is reached from. */
type Listen = (peerHost: string, accept: (stream: TcpStream) => void) => Promise<Listener>;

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

  let hand: ((stream: TcpStream) => void) | undefined;
  const listener = await listen(hosts[0] as string, (stream) => {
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
