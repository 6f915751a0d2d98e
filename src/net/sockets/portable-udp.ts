import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import os from 'node:os';
import type { Address } from '../address.ts';
import { ipFamily, isUnspecified } from '../ip.ts';
import type { PacketHandler, Peer } from '../packets.ts';
import { poison } from '../scratch.ts';
import { socketClosed, socketOpened } from './descriptors.ts';
import { fromNode } from './portable-tcp.ts';
import { ANY_PORT, SERVING_BUFFER_BYTES, type SocketOptions, type UdpSocket } from './types.ts';

const MAX_PAYLOAD_BYTES = { 4: 65_507, 6: 65_527 };
const MAX_UNSENT_BYTES = 4 * 1024 * 1024;

async function bind({ host, port }: Address, options: SocketOptions, reuseAddr: boolean): Promise<Socket> {
  const family = ipFamily(host);
  const socket = createSocket({
    type: family === 6 ? 'udp6' : 'udp4',
    ipv6Only: family === 6 && options.ipv6Only,
    reuseAddr,
    // Hosts are IP addresses already, and the default would put off every send by a tick.
    lookup: (address, _options, done) => done(null, address, family),
  });
  const listening = once(socket, 'listening');
  socket.bind(port, host);
  try {
    await listening;
  } catch (error) {
    socket.close();
    throw error;
  }
  // A failed send loses that datagram alone.
  socket.on('error', () => {});
  try {
    if (options.serving) socket.setRecvBufferSize(SERVING_BUFFER_BYTES);
  } catch {
    // Some systems refuse a large buffer instead of granting less.
  }
  return socket;
}

function listedAddresses(): os.NetworkInterfaceInfo[] {
  try {
    return Object.values(os.networkInterfaces()).flatMap((addresses) => addresses ?? []);
  } catch {
    // Some sandboxes forbid it. The wildcard then serves every address.
    return [];
  }
}

/** The local addresses from which a wildcard socket might not answer: those of a family that has several. */
function ambiguousHosts(wildcard: string): string[] {
  const hosts = listedAddresses()
    .filter(({ address, scopeid }) => !scopeid && address !== '127.0.0.1' && address !== '::1')
    .map(({ address }) => fromNode(address).host);
  return (wildcard === '::' ? [4, 6] : [4]).flatMap((family) => {
    const ofFamily = hosts.filter((host) => ipFamily(host) === family);
    return ofFamily.length > 1 ? ofFamily : [];
  });
}

/** Node cannot choose a datagram's source address, so a wildcard has a further socket for each ambiguous one. */
class PortableUdp implements UdpSocket {
  readonly local: Address;
  private readonly byHost = new Map<string, Socket>();
  private handler: PacketHandler | undefined;

  constructor(socket: Socket) {
    const { address, port } = socket.address();
    this.local = fromNode(address, port);
    this.add(this.local.host, socket);
  }

  add(localHost: string, socket: Socket): void {
    this.byHost.set(localHost, socket);
    socketOpened();
    socket.on('message', (bytes, { address, port }) => {
      try {
        this.handler?.onPacket(bytes, { ...fromNode(address, port), localHost });
      } catch {
        // As on the native path, the datagram is lost and the socket goes on.
      }
      poison(bytes);
    });
  }

  attach(handler: PacketHandler): void {
    this.handler = handler;
  }

  send(bytes: Buffer, to: Peer): boolean {
    const localHost = to.localHost && this.byHost.has(to.localHost) ? to.localHost : this.local.host;
    const socket = this.byHost.get(localHost);
    const family = ipFamily(to.host);
    if (!socket || family === 0 || to.port === 0 || bytes.length > MAX_PAYLOAD_BYTES[family]) return false;
    if (family > ipFamily(localHost) || socket.getSendQueueSize() > MAX_UNSENT_BYTES) return false;
    socket.send(Buffer.from(bytes), to.port, family < ipFamily(localHost) ? `::ffff:${to.host}` : to.host);
    return true;
  }

  close(): void {
    for (const socket of this.byHost.values()) {
      socket.close();
      socketClosed();
    }
    this.byHost.clear();
  }
}

export async function bindUdp(at: Address, options: SocketOptions): Promise<UdpSocket> {
  const exclusive = new PortableUdp(await bind(at, options, false));
  const hosts = options.serving && isUnspecified(at.host) ? ambiguousHosts(at.host) : [];
  if (hosts.length === 0) return exclusive;

  // The exclusive bind has shown the port to be free, which a shared one cannot.
  const { port } = exclusive.local;
  exclusive.close();
  const shared = new PortableUdp(await bind({ host: at.host, port }, options, true));
  for (const host of hosts) {
    // An address that cannot be bound yet is still served by the wildcard.
    const socket = await bind({ host, port }, options, true).catch(() => undefined);
    if (socket) shared.add(host, socket);
  }
  return shared;
}

export async function localHostTowards(host: string, options: SocketOptions): Promise<string> {
  const probe = await bind({ host: ipFamily(host) === 6 ? '::' : '0.0.0.0', port: 0 }, options, false);
  try {
    const connected = once(probe, 'connect');
    probe.connect(ANY_PORT, host);
    await connected;
    return fromNode(probe.address().address).host;
  } finally {
    probe.close();
  }
}
