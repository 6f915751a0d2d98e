// A worker's listening sockets. The main thread lends them, and may take one back and lend another behind an open door.
import type { Address } from '../../net/address.ts';
import type { PacketHandler } from '../../net/packets.ts';
import { calls, check } from '../../net/sockets/calls.ts';
import { NativeListener } from '../../net/sockets/native-tcp.ts';
import { NativeUdp } from '../../net/sockets/native-udp.ts';
import type { Listener, ListeningSockets, SocketOptions, TcpStream, UdpSocket } from '../../net/sockets/types.ts';
import { portName } from './messages.ts';

interface Use {
  open(fd: number): { close(): void };
  socket?: { close(): void };
}

export class Borrower implements ListeningSockets {
  private readonly loans = new Map<string, number>();
  private readonly uses = new Map<string, Use>();

  lend(port: string, fd: number): void {
    this.loans.set(port, fd);
    this.pair(port);
  }

  recall(port: string): void {
    this.loans.delete(port);
    this.uses.get(port)?.socket?.close();
  }

  async listen(at: Address, options: SocketOptions, accept: (stream: TcpStream) => void): Promise<Listener> {
    return { local: at, close: this.use(portName('tcp', at, options), (fd) => new NativeListener(fd, accept)) };
  }

  async bindUdp(at: Address, options: SocketOptions): Promise<UdpSocket> {
    let socket: NativeUdp | undefined;
    let handler: PacketHandler | undefined;
    const close = this.use(portName('udp', at, options), (fd) => {
      socket = new NativeUdp(fd, at, options);
      if (handler) socket.attach(handler);
      return socket;
    });
    return {
      local: at,
      attach(given) {
        handler = given;
        socket?.attach(given);
      },
      send: (bytes, to) => socket?.send(bytes, to) ?? false,
      outletTo: (to) => socket?.outletTo(to),
      close,
    };
  }

  /** Returns the way to end it. */
  private use(port: string, open: Use['open']): () => void {
    const use: Use = { open };
    this.uses.set(port, use);
    this.pair(port);
    return () => {
      use.socket?.close();
      if (this.uses.get(port) === use) this.uses.delete(port);
    };
  }

  private pair(port: string): void {
    const [use, fd] = [this.uses.get(port), this.loans.get(port)];
    if (!use || fd === undefined) return;
    use.socket?.close();
    use.socket = use.open(check(calls.borrow(fd), 'dup'));
  }
}
