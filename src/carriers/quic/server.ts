// A server's connections. They belong to the port, so they outlast the reloads that replace the inbound behind it.
import { asError, codeOf, messageOf } from '../../base/errors.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { Inbound, InboundContext, Port } from '../../net/inbound.ts';
import type { PacketConn, Peer } from '../../net/packets.ts';
import type { ServerCertificate } from '../tls/server-certificate.ts';
import { Host } from './host.ts';
import { Link, QuicStream } from './link.ts';
import { type Handshake, Kind, type Pipe, peerBytes, readPeer, type ServerSettings, toJson } from './pipe.ts';

interface Service {
  readonly inner: Inbound;
  readonly alpn: readonly string[];
  readonly certificate: ServerCertificate;
  readonly context: InboundContext;
}

const listenersOfPorts = new WeakMap<Port, Listener>();
const listeners = new Map<number, Listener>();
const links = new Map<number, ServerLink>();
const host = new Host('server', onMessage, (error) => {
  for (const link of links.values()) link.onClosed(error);
});
let lastId = 0;

function onMessage(kind: number, id: number, number: number, body: Buffer): void {
  if (kind === Kind.Packet) listeners.get(id)?.port.send(body.subarray(number), readPeer(body, number));
  else if (kind === Kind.Established) listeners.get(number)?.adopt(id, JSON.parse(String(body)));
  else links.get(id)?.onMessage(kind, number, body);
}

class ServerLink extends Link {
  private readonly listener: Listener;
  private readonly source: Address;

  constructor(id: number, pipe: Pipe, listener: Listener, { peer, maxDatagram }: Handshake) {
    super(id, pipe);
    this.listener = listener;
    this.source = { host: String(peer?.host), port: Number(peer?.port) };
    this.maxDatagram = maxDatagram;
    links.set(id, this);
    listener.bySource.set(formatAddress(this.source), this);
  }

  onMessage(kind: number, number: number, body: Buffer): void {
    if (kind === Kind.Close) this.onClosed(new NetError('ECONNRESET', 'the QUIC connection has ended'));
    else if (kind === Kind.Open) this.listener.acceptStream(new QuicStream(this, number), this.source);
    else if (kind === Kind.Datagram) this.listener.acceptDatagram(body, this.source);
    else this.onStreamMessage(kind, number, body);
  }

  override onClosed(error: Error): void {
    const { listener } = this;
    const key = formatAddress(this.source);
    links.delete(this.id);
    if (listener.bySource.get(key) === this) listener.bySource.delete(key);
    super.onClosed(error);
    listener.forgetIfUnused();
  }
}

/** Also the socket that the inbound inside answers datagrams on. */
class Listener implements PacketConn {
  readonly port: Port;
  readonly bySource = new Map<string, ServerLink>();
  private readonly id = ++lastId;
  private service: Service | undefined;
  /** Which child has been told of which certificate. */
  private pipe: Pipe | undefined;
  private pems: unknown;

  constructor(port: Port) {
    this.port = port;
  }

  receive(bytes: Buffer, from: Peer, service: Service): void {
    const pipe = host.reach(service.context.log);
    if (!pipe || pipe.isCongested) return;
    const pems = service.certificate.current;
    if (service !== this.service || pipe !== this.pipe || pems !== this.pems) {
      [this.service, this.pipe, this.pems] = [service, pipe, pems];
      listeners.set(this.id, this);
      const settings: ServerSettings = { ...pems, alpn: service.alpn, port: this.port.address?.port ?? 0 };
      pipe.send(Kind.Listen, this.id, 0, toJson(settings));
    }
    const peer = peerBytes(from);
    pipe.send(Kind.Packet, this.id, peer.length, bytes, peer);
  }

  adopt(id: number, handshake: Handshake): void {
    if (this.pipe) new ServerLink(id, this.pipe, this, handshake);
  }

  acceptStream(stream: QuicStream, remote: Address): void {
    const { service, port } = this;
    const accept = service?.inner.acceptStream?.bind(service.inner);
    const local = port.address ?? remote;
    const arrival = accept && port.enter?.(Object.assign(stream, { remote, local }));
    if (!service || !accept || !arrival) {
      stream.abort();
      return;
    }
    accept(stream, arrival).catch((error) => {
      const code = codeOf(error);
      service.context.log[code ? 'debug' : 'error']('a connection failed', { cause: code ?? messageOf(error) });
      stream.abort(asError(error));
    });
  }

  acceptDatagram(bytes: Buffer, from: Address): void {
    try {
      this.service?.inner.acceptPacket?.(bytes, from, this);
    } catch {
      this.service?.context.counters.add('udp.malformed');
    }
  }

  /** Its successor, if it has one, takes over with the next packet. */
  release(service: Service): void {
    if (this.service !== service) return;
    // What the child has been given already is still served.
    setTimeout(() => {
      if (this.service === service) this.service = undefined;
      this.forgetIfUnused();
    }, 1000).unref();
  }

  forgetIfUnused(): void {
    if (!this.service && this.bySource.size === 0 && listeners.delete(this.id)) this.pipe?.send(Kind.Listen, this.id);
  }

  send(bytes: Buffer, to: Peer): boolean {
    return this.bySource.get(formatAddress(to))?.sendDatagram(bytes) ?? false;
  }

  attach(): void {
    throw new Error("a listener's datagrams go to its inbound");
  }

  close(): void {}
}

export function createInbound(service: Service): Inbound {
  const used = new Set<Listener>();
  return {
    acceptPacket(bytes, from, port) {
      const listener = listenersOfPorts.get(port) ?? new Listener(port);
      listenersOfPorts.set(port, listener);
      used.add(listener);
      listener.receive(bytes, from, service);
    },
    close() {
      for (const listener of used) listener.release(service);
      service.certificate.close();
      service.inner.close?.();
    },
  };
}
