// One listening socket. It outlasts reloads, which only change the service behind it.
import type { Counters } from '../base/counters.ts';
import { asError, codeOf, messageOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import type { Address } from '../net/address.ts';
import type { Arrival, Inbound, Port } from '../net/inbound.ts';
import type { Outlet, PacketHandler, Peer } from '../net/packets.ts';
import { sockets as system } from '../net/sockets/index.ts';
import type { Listener, ListeningSockets, SocketOptions, TcpStream, UdpSocket } from '../net/sockets/types.ts';
import { Lobby } from './lobby.ts';

export type Network = 'tcp' | 'udp';

/** What stands in the place of an inbound's TCP port: a program that holds it, or a device. */
export interface Front {
  /** Compared by value: while it stays the same, so does the door. */
  readonly identity: unknown;
  readonly holdsMachine?: boolean;
  doorAt(address: Address): Door;
}

export interface Service {
  readonly name: string;
  /** The other inbounds behind the same port. */
  readonly sharedWith?: readonly string[];
  readonly inbound: Inbound;
  readonly listen: string;
  readonly socketOptions: SocketOptions;
  readonly front?: Front;
  readonly handshakeMs: number;
  /** For a listener of our own, whose connections are no clients'. */
  readonly isUncounted?: boolean;
  readonly log: Log;
  admitsSource(host: string): boolean;
  start?(): void;
  close(): void;
}

export function networksOf({ acceptStream, acceptPacket }: Inbound): Network[] {
  return [...(acceptStream ? (['tcp'] as const) : []), ...(acceptPacket ? (['udp'] as const) : [])];
}

export interface Door {
  readonly network: Network;
  /** With the port that was picked, once it has been open. */
  readonly address: Address;
  readonly lobby?: Lobby;
  /** It has a device, routes and DNS, so it has to close before another such door opens. */
  readonly holdsMachine?: boolean;
  open(): Promise<void>;
  /** Until the first call, nothing is served. */
  serve(service: Service): void;
  /** Frees the port, and it can be opened again. Connections go on, unless it has `stopAccepting`. */
  close(): void | Promise<void>;
  stopAccepting?(): void;
}

export class TcpDoor implements Door {
  readonly network = 'tcp';
  address: Address;
  lobby: Lobby | undefined;
  private readonly options: SocketOptions;
  private readonly counters: Counters;
  private readonly sockets: ListeningSockets;
  private listener: Listener | undefined;
  protected service: Service | undefined;
  /** Accepted while the config's other ports were being opened. */
  private readonly early: TcpStream[] = [];

  constructor(address: Address, options: SocketOptions, counters: Counters, sockets: ListeningSockets = system) {
    this.sockets = sockets;
    this.address = address;
    this.options = options;
    this.counters = counters;
  }

  async open(): Promise<void> {
    this.listener = await this.sockets.listen(this.address, this.options, (stream) => this.accept(stream));
    this.address = this.listener.local;
  }

  serve(service: Service): void {
    this.service = service;
    this.lobby ??= new Lobby(this.address, service.handshakeMs, this.counters);
    this.lobby.waiting.setTime(service.handshakeMs);
    for (const stream of this.early.splice(0)) if (!stream.closed) this.accept(stream);
  }

  close(): void {
    this.listener?.close();
    this.listener = undefined;
    for (const stream of this.early.splice(0)) stream.abort();
  }

  protected accept(stream: TcpStream): void {
    const { service, lobby } = this;
    if (!service || !lobby) this.early.push(stream);
    else if (!service.admitsSource(stream.remote.host)) stream.abort();
    else {
      service.inbound.acceptStream?.(stream, lobby.enter(stream, !service.isUncounted)).catch((error) => {
        // A system error's message may hold the destination. One without a code is a fault of ours.
        const code = codeOf(error);
        if (code) service.log.debug('a connection failed', { cause: code });
        else service.log.error('a connection failed', { cause: messageOf(error) });
        stream.abort(asError(error));
      });
    }
  }
}

/** Inbounds reply through the door, so that their mappings survive its socket being opened again. */
export class UdpDoor implements Door, Port, PacketHandler {
  readonly network = 'udp';
  address: Address;
  /** Made for the first stream that a carrier brings. */
  lobby: Lobby | undefined;
  private readonly options: SocketOptions;
  private readonly counters: Counters;
  private readonly sockets: ListeningSockets;
  private socket: UdpSocket | undefined;
  private service: Service | undefined;
  private isDraining = false;

  constructor(address: Address, options: SocketOptions, counters: Counters, sockets: ListeningSockets = system) {
    this.sockets = sockets;
    this.address = address;
    this.options = { ...options, serving: true };
    this.counters = counters;
  }

  async open(): Promise<void> {
    this.socket = await this.sockets.bindUdp(this.address, this.options);
    this.socket.attach(this);
    this.address = this.socket.local;
  }

  serve(service: Service): void {
    this.service = service;
    this.lobby?.waiting.setTime(service.handshakeMs);
  }

  enter(stream: TcpStream): Arrival | undefined {
    const { service } = this;
    if (!service || !this.socket || this.isDraining) return undefined;
    this.lobby ??= new Lobby(this.address, service.handshakeMs, this.counters);
    return this.lobby.enter(stream, !service.isUncounted);
  }

  /** Its streams need the socket until they end. */
  stopAccepting(): void {
    this.isDraining = true;
    if (!this.lobby) this.close();
  }

  close(): void {
    this.lobby?.abortAll();
    this.socket?.close();
    this.socket = undefined;
  }

  attach(): void {
    throw new Error("a door's datagrams go to its service");
  }

  send(bytes: Buffer, to: Peer): boolean {
    return this.socket?.send(bytes, to) ?? false;
  }

  outletTo(to: Peer): Outlet | undefined {
    return this.socket?.outletTo?.(to);
  }

  onPacket(bytes: Buffer, from: Peer): void {
    const { service } = this;
    if (!service?.admitsSource(from.host)) return;
    try {
      if (from.port === 0) this.counters.add('udp.malformed');
      else service.inbound.acceptPacket?.(bytes, from, this);
    } catch {
      this.counters.add('udp.malformed');
    }
  }

  onClose(error?: Error): void {
    this.service?.log.error('the UDP socket failed', { cause: codeOf(error) });
  }
}
