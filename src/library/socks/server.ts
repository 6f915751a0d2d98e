// The ports and connections of one embedded server.
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { Counters } from '../../base/counters.ts';
import { Lobby } from '../../engine/lobby.ts';
import type { Address } from '../../net/address.ts';
import { ipFamily, isLoopback } from '../../net/ip.ts';
import { sockets } from '../../net/sockets/index.ts';
import type { Listener, TcpStream } from '../../net/sockets/types.ts';
import { Users } from '../../protocols/proxy/users.ts';
import { NOWHERE } from '../../protocols/socks/socks5.ts';
import { createSystemResolver } from '../../routing/dns/system.ts';
import { MappingTable } from '../../routing/mappings.ts';
import { TargetPolicy } from '../../routing/target-policy.ts';
import { checkOptions } from '../arguments.ts';
import { libraryError } from '../errors.ts';
import { Connection, type Shared } from './connection.ts';
import { addressOf, hasLogins, settingsOf } from './options.ts';
import { adopt } from './streams.ts';
import type { SocksOptions } from './types.ts';

const closedError = (): Error => libraryError('ECLOSED', 'the server is closed');

export class EmbeddedServer {
  private readonly shared: Shared;
  private readonly lobby: Lobby;
  private readonly resolver = createSystemResolver();
  private readonly listeners: Listener[] = [];
  private closing: Promise<void> | undefined;
  private isClosed = false;

  constructor(options: SocksOptions) {
    const settings = settingsOf(options);
    const counters = new Counters();
    this.lobby = new Lobby(NOWHERE, settings.handshakeTimeoutMs, counters);
    this.shared = {
      settings,
      users: new Users(settings.users ?? []),
      policy: new TargetPolicy(),
      resolver: this.resolver,
      mappings: new MappingTable(counters),
      upstreams: new Set(),
    };
  }

  async listen(given: Partial<Address> = {}): Promise<Address> {
    checkOptions(given, ['host', 'port']);
    const { settings, policy } = this.shared;
    const at = addressOf({ host: given.host ?? '127.0.0.1', port: given.port ?? 0 });
    if (ipFamily(at.host) === 0) throw libraryError('EINVAL', 'the host to listen on must be an IP address');
    if (!isLoopback(at.host) && !hasLogins(settings) && !settings.anonymous) {
      throw libraryError(
        'EINVAL',
        `anyone who can reach ${at.host} could use the proxy: set users, credentials, methods or anonymous`,
      );
    }
    if (this.isClosed) throw closedError();
    const listener = await sockets.listen(at, {}, (stream) => this.serve(stream, false));
    if (this.isClosed) {
      listener.close();
      throw closedError();
    }
    this.listeners.push(listener);
    // Through its own port, any client would become one on loopback.
    policy.protect(listener.local.port);
    return addressOf(listener.local);
  }

  accept(socket: Duplex): void {
    if (!(socket instanceof Duplex)) throw libraryError('EINVAL', 'accept takes a socket or another Duplex');
    if (socket.destroyed) return;
    const stream = adopt(socket);
    const isTcp = socket instanceof Socket && stream.local.port !== 0;
    if (isTcp && 'server' in socket && socket.server) this.shared.policy.protect(stream.local.port);
    this.serve(stream, !isTcp || 'encrypted' in socket);
  }

  close(): Promise<void> {
    this.isClosed = true;
    for (const listener of this.listeners.splice(0)) listener.close();
    this.lobby.abortAll();
    for (const upstream of this.shared.upstreams) upstream.abort();
    this.shared.mappings.close();
    this.resolver.close();
    this.closing ??= this.lobby.drain();
    return this.closing;
  }

  private serve(stream: TcpStream, isCarried: boolean): void {
    const { lobby } = this;
    // Whoever has waited longest without a request gives way, so that idle connections cannot lock clients out.
    const isFull = lobby.waiting.size + lobby.admitted.size >= this.shared.settings.maxConnections && !lobby.shed();
    if (this.isClosed || isFull) {
      stream.abort();
      return;
    }
    const connection = new Connection(this.shared, stream, lobby.enter(stream, false));
    const guest = stream.owner;
    stream.owner = {
      onStreamClosed() {
        guest?.onStreamClosed();
        connection.onClosed();
      },
    };
    connection.start(isCarried);
  }
}
