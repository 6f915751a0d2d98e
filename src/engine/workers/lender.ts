// The main thread opens every worker's socket and keeps it, so that a port's group of sockets never changes: the
// kernel deals each client's datagrams to the same one, whichever thread reads it.
import { codeOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import type { Address } from '../../net/address.ts';
import { calls, check, optionNumber, setOption } from '../../net/sockets/calls.ts';
import { socketClosed, socketOpened } from '../../net/sockets/descriptors.ts';
import { listenTcp, withListening } from '../../net/sockets/native-tcp.ts';
import { bindUdp, withBound } from '../../net/sockets/native-udp.ts';
import type { Listener, ListeningSockets, SocketOptions, TcpStream, UdpSocket } from '../../net/sockets/types.ts';
import type { Network } from '../door.ts';
import { portName } from './messages.ts';
import type { Seat } from './seat.ts';

interface Own {
  readonly fd: number;
  readonly local: Address;
  close(): void;
}

interface Group {
  readonly network: Network;
  readonly own: Own;
  /** One for each seat. */
  readonly lent: readonly number[];
}

export class Lender implements ListeningSockets {
  private readonly seats: readonly Seat[];
  private readonly warn: Log['warn'];
  private readonly groups = new Map<string, Group>();
  /** A port is free only once every worker has given its socket back. */
  freed: Promise<unknown> = Promise.resolve();

  constructor(seats: readonly Seat[], log: Log) {
    this.seats = seats;
    this.warn = throttled(log.warn);
  }

  async listen(at: Address, options: SocketOptions, accept: (stream: TcpStream) => void): Promise<Listener> {
    await this.freed;
    return this.spread('tcp', await listenTcp(at, options, accept), options);
  }

  async bindUdp(at: Address, options: SocketOptions): Promise<UdpSocket> {
    await this.freed;
    return this.spread('udp', await bindUdp(at, options), options);
  }

  /** For a seat's new thread. */
  lendAll(seat: Seat): void {
    for (const [name, { lent }] of this.groups) seat.tell('lend', name, lent[seat.place - 1] as number);
  }

  /** After a seat has begun or ceased to serve. */
  dealAnew(): void {
    for (const group of this.groups.values()) this.deal(group);
  }

  /** Connections go to any seat that serves. A client's datagrams wait for their own seat, unless that keeps failing. */
  private deal({ network, own }: Group): number {
    const places =
      network === 'tcp'
        ? this.seats.filter(({ isServing }) => isServing).map(({ place }) => place)
        : this.seats.map(({ isGivenUp, place }) => (isGivenUp ? 0 : place));
    return calls.deal(own.fd, network === 'udp' ? 1 : 0, Buffer.from([0, ...places]));
  }

  /** `own` was bound without SO_REUSEPORT, which proves that nobody else has the port. */
  private spread<Socket extends Own>(network: Network, own: Socket, options: SocketOptions): Socket {
    if (!options.isSpread) return own;
    const lent: number[] = [];
    const group = { network, own, lent };
    function keep(fd: number): void {
      lent.push(fd);
      socketOpened();
    }
    function closeLent(): void {
      for (const fd of lent.splice(0)) {
        calls.close(fd, 0);
        socketClosed();
      }
    }
    try {
      setOption(own.fd, 'SO_REUSEPORT', 1);
      for (const _ of this.seats) (network === 'tcp' ? withListening : withBound)(own.local, options, true, keep);
      check(this.deal(group), 'SO_ATTACH_REUSEPORT_CBPF');
    } catch (error) {
      closeLent();
      calls.setOption(own.fd, optionNumber('SO_REUSEPORT'), 0);
      this.warn('cannot spread a port, so one worker serves it', { port: own.local.port, cause: codeOf(error) });
      return own;
    }

    const name = portName(network, own.local, options);
    this.groups.set(name, group);
    for (const seat of this.seats) seat.tell('lend', name, lent[seat.place - 1] as number);
    const closeOwn = own.close.bind(own);
    own.close = () => {
      closeOwn();
      if (this.groups.get(name) !== group) return;
      this.groups.delete(name);
      const recalls = this.seats.map((seat) => seat.ask('recall', name));
      this.freed = Promise.allSettled([this.freed, ...recalls]).then(closeLent);
    };
    return own;
  }
}
