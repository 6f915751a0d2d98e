// The sockets of one inbound.
import type { Counters } from '../base/counters.ts';
import { asError, codeOf, messageOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { type Address, formatAddress, parseAddress } from '../net/address.ts';
import type { Inbound } from '../net/inbound.ts';
import { ipFamily } from '../net/ip.ts';
import type { Peer } from '../net/packets.ts';
import type { Resolver } from '../net/resolver.ts';
import { sockets } from '../net/sockets/index.ts';
import type { Listener, TcpStream, UdpSocket } from '../net/sockets/types.ts';
import type { Lobby } from './lobby.ts';

/** The port that TCP was given for port 0 may be taken for UDP. */
const FREE_PORT_ATTEMPTS = 16;

const ADVICE: Record<string, string> = {
  EADDRINUSE: 'another program uses that port',
  EADDRNOTAVAIL: 'this machine does not have that address',
  EACCES: 'ports below 1024 need root or CAP_NET_BIND_SERVICE',
  EAFNOSUPPORT: 'this machine has no IPv6',
};

async function listenAddress(listen: string, resolver: Resolver): Promise<Address> {
  const { host, port } = parseAddress(listen, '::');
  if (ipFamily(host) !== 0) return { host, port };
  const found = (await resolver.lookup(host, 4))[0] ?? (await resolver.lookup(host, 6))[0];
  if (!found) throw new Error('that name has no address');
  return { host: found, port };
}

export class Port {
  readonly lobby: Lobby;
  private readonly inbound: Inbound;
  private readonly log: Log;
  private readonly counters: Counters;
  private listener: Listener | undefined;
  private udp: UdpSocket | undefined;
  private bound: Address | undefined;

  constructor(inbound: Inbound, lobby: Lobby, log: Log, counters: Counters) {
    this.inbound = inbound;
    this.lobby = lobby;
    this.log = log;
    this.counters = counters;
  }

  get address(): Address {
    if (!this.bound) throw new Error('the port is not open');
    return this.bound;
  }

  async open(listen: string, resolver: Resolver): Promise<void> {
    try {
      const at = await listenAddress(listen, resolver);
      await this.bindBoth(at).catch((error) => {
        if (!listen.trim().startsWith(':') || codeOf(error) !== 'EAFNOSUPPORT') throw error;
        return this.bindBoth({ host: '0.0.0.0', port: at.port });
      });
    } catch (error) {
      throw new Error(`cannot listen on ${listen}: ${ADVICE[codeOf(error) ?? ''] ?? messageOf(error)}`, {
        cause: error,
      });
    }
  }

  /** Stops accepting. Connections go on. */
  close(): void {
    this.listener?.close();
    this.udp?.close();
    this.listener = undefined;
    this.udp = undefined;
  }

  private async bindBoth(at: Address): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      try {
        if (this.inbound.acceptStream) this.listener = await sockets.listen(at, {}, (stream) => this.accept(stream));
        if (this.inbound.acceptPacket) this.serve(await sockets.bindUdp(this.listener?.local ?? at, { serving: true }));
        this.bound = (this.listener ?? this.udp)?.local;
        return;
      } catch (error) {
        this.close();
        if (at.port !== 0 || codeOf(error) !== 'EADDRINUSE' || attempt === FREE_PORT_ATTEMPTS) throw error;
      }
    }
  }

  private accept(stream: TcpStream): void {
    this.inbound.acceptStream?.(stream, this.lobby.enter(stream)).catch((error) => {
      // A system error's message may hold the destination. One without a code is a fault of ours.
      const code = codeOf(error);
      if (code) this.log.debug('a connection failed', { cause: code });
      else this.log.error('a connection failed', { cause: messageOf(error) });
      stream.abort(asError(error));
    });
  }

  private serve(socket: UdpSocket): void {
    this.udp = socket;
    socket.attach({
      onPacket: (bytes: Buffer, from: Peer) => {
        try {
          if (from.port === 0) this.counters.add('udp.malformed');
          else this.inbound.acceptPacket?.(bytes, from, socket);
        } catch {
          this.counters.add('udp.malformed');
        }
      },
      onClose: (error) =>
        this.log.error('the UDP socket failed', { address: formatAddress(socket.local), cause: codeOf(error) }),
    });
  }
}
