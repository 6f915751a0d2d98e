import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import type { Address } from '../address.ts';
import type { Cancellation } from '../cancellation.ts';
import { DuplexStream } from '../duplex.ts';
import { canonicalHost } from '../ip.ts';
import { socketClosed, socketOpened } from './descriptors.ts';
import { KEEP_ALIVE_SECONDS, LISTEN_BACKLOG, type Listener, type SocketOptions, type TcpStream } from './types.ts';

const tuning = ({ keepAliveSeconds = KEEP_ALIVE_SECONDS }: SocketOptions) => ({
  allowHalfOpen: true,
  noDelay: true,
  keepAlive: keepAliveSeconds > 0,
  keepAliveInitialDelay: keepAliveSeconds * 1000,
});

/** An address as Node reports it, in our spelling. A socket that was reset already has none. */
export function fromNode(host = '::', port = 0): Address {
  return { host: canonicalHost(host.replace(/%.*/, '')), port };
}

export class PortableTcp extends DuplexStream implements TcpStream {
  readonly remote: Address;
  readonly local: Address;
  private readonly socket: Socket;

  constructor(socket: Socket) {
    super(socket);
    this.socket = socket;
    this.remote = fromNode(socket.remoteAddress, socket.remotePort);
    this.local = fromNode(socket.localAddress, socket.localPort);
    socketOpened();
  }

  /** libuv reports a reset that arrives together with data as a clean end, which would make a cut download look whole. */
  protected override deliverEnd(): void {
    const handle = (this.socket as Socket & { _handle?: { getpeername(out: object): number } })._handle;
    if (!this.socket.writableEnded && handle?.getpeername({})) this.abort();
    else super.deliverEnd();
  }

  protected override release(error: Error | undefined): void {
    socketClosed();
    super.release(error);
  }
}

export function connectTcp(to: Address, options: SocketOptions, cancellation?: Cancellation): Promise<TcpStream> {
  return new Promise((resolve, reject) => {
    const localAddress = options.source?.[to.host.includes(':') ? 6 : 4];
    const socket = connect({ ...tuning(options), host: to.host, port: to.port, localAddress });
    const unlink = cancellation?.onCancel((reason) => socket.destroy(reason));
    socket.once('error', (error) => {
      unlink?.();
      reject(error);
    });
    socket.once('connect', () => {
      unlink?.();
      resolve(new PortableTcp(socket));
    });
  });
}

export async function listenTcp(
  at: Address,
  options: SocketOptions,
  accept: (stream: TcpStream) => void,
): Promise<Listener> {
  const server = createServer(tuning(options), (socket) => accept(new PortableTcp(socket)));
  server.listen({ host: at.host, port: at.port, backlog: LISTEN_BACKLOG, ipv6Only: options.ipv6Only });
  await once(server, 'listening');
  // A failed accept concerns that one client, and the listener goes on.
  server.on('error', () => {});
  const { address, port } = server.address() as AddressInfo;
  return { local: fromNode(address, port), close: () => server.close() };
}
