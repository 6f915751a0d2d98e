// A client's connections. Each has its own way out for packets, opened through `via`.
import { X509Certificate } from 'node:crypto';
import { checkServerIdentity } from 'node:tls';
import { asError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import type { Address } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { PacketConn, PacketHandler } from '../../net/packets.ts';
import { Host } from './host.ts';
import { Link, QuicStream } from './link.ts';
import { type ClientSettings, type Handshake, Kind, type Pipe, toJson } from './pipe.ts';

/** Servers commonly allow 100. */
const MAX_STREAMS = 64;
const MAX_STREAM_ID = 2 ** 31;
const LINGER_MS = 30_000;
/** A connection that has not acknowledged a new stream for this long gets no more. */
const SILENCE_MS = 3000;
const TLS_ALERT = 0x100;
const NO_COMMON_PROTOCOL = 120;

export interface Route {
  readonly server: Address;
  readonly settings: ClientSettings;
  /** What the certificate must be, or be for. With neither, any will do. */
  readonly pin?: string;
  readonly name?: string;
  readonly log: Log;
  openWire(): PacketConn;
}

const links = new Map<number, ClientLink>();
const host = new Host(
  'client',
  (kind, id, number, body) => links.get(id)?.onMessage(kind, number, body),
  (error) => {
    for (const link of links.values()) link.onClosed(error);
  },
);
let lastId = 0;

function errorOf(cause: string, isOpen: boolean): Error {
  if (cause === 'timeout') return new NetError('ETIMEDOUT', 'the server does not answer over QUIC');
  if (isOpen) return new NetError('ECONNRESET', 'the QUIC connection has ended');
  const alert = Number(cause.split(' ')[1]) - TLS_ALERT;
  if (alert === NO_COMMON_PROTOCOL) return new NetError('EPROTO', 'the server accepts none of the protocols in alpn');
  const isOurAlert = cause.startsWith('own') && alert > 0;
  const problem = isOurAlert
    ? "the server's certificate is not trusted, or not for its name"
    : 'the QUIC handshake failed';
  return new NetError('EPROTO', `${problem} (${alert > 0 ? `TLS alert ${alert}` : cause})`);
}

/** quiche has verified the chain by now, unless there is a pin. */
function verify({ certificate = '' }: Handshake, { pin, name }: Route): void {
  const leaf = new X509Certificate(Buffer.from(certificate, 'base64'));
  if (pin !== undefined && leaf.fingerprint256.replaceAll(':', '') !== pin.toUpperCase()) {
    throw new NetError('EPROTO', 'the certificate does not match the pin');
  }
  const mismatch = name === undefined ? undefined : checkServerIdentity(name, leaf.toLegacyObject());
  if (mismatch) throw mismatch;
}

export class ClientLink extends Link {
  /** Resolves once the certificate has been verified. Nothing is sent or delivered before that. */
  readonly opened: Promise<void>;
  datagrams: PacketHandler | undefined;
  private readonly route: Route;
  private readonly wire: PacketConn;
  private settle: (error?: Error) => void = () => {};
  private isOpen = false;
  private isRetired = false;
  private holders = 0;
  private nextStream = 0;
  private unansweredSince: number | undefined;
  private linger: NodeJS.Timeout | undefined;

  static dial(route: Route): ClientLink {
    const pipe = host.reach(route.log);
    if (!pipe) throw new NetError('ECONNREFUSED', 'the QUIC process is not running');
    return new ClientLink(pipe, route);
  }

  private constructor(pipe: Pipe, route: Route) {
    super(++lastId, pipe);
    this.route = route;
    this.wire = route.openWire();
    this.opened = new Promise((resolve, reject) => {
      this.settle = (error) => (error ? reject(error) : resolve());
    });
    this.opened.catch(() => {});
    links.set(this.id, this);
    this.tell(Kind.Dial, 0, toJson(route.settings));
    this.wire.attach({
      onPacket: (bytes) => {
        this.unansweredSince = undefined;
        if (!pipe.isCongested) this.tell(Kind.Packet, 0, bytes);
      },
      onClose: (error) => this.close(error),
    });
  }

  /** Whether it is worth keeping for further streams. */
  get isUsable(): boolean {
    const isSilent = performance.now() - (this.unansweredSince ?? Infinity) > SILENCE_MS;
    return !this.isClosed && !this.isRetired && !isSilent && this.nextStream < MAX_STREAM_ID;
  }

  get hasRoom(): boolean {
    return this.streams.size + this.holders < MAX_STREAMS;
  }

  /** Keeps it open until the returned function is called, once. */
  hold(): () => void {
    this.holders++;
    clearTimeout(this.linger);
    return () => {
      this.holders--;
      this.closeIfIdle();
    };
  }

  openStream(): QuicStream {
    if (this.isClosed) throw new NetError('ECONNRESET', 'the QUIC connection has ended');
    const id = this.nextStream;
    this.nextStream += 4;
    this.unansweredSince ??= performance.now();
    this.tell(Kind.Open, id);
    return new QuicStream(this, id);
  }

  /** It closes with its last stream. */
  retire(): void {
    this.isRetired = true;
    this.closeIfIdle();
  }

  onMessage(kind: number, number: number, body: Buffer): void {
    if (kind === Kind.Packet) this.wire.send(body, this.route.server);
    else if (kind === Kind.Close) this.onClosed(errorOf(String(body), this.isOpen));
    else if (this.isClosed) return;
    else if (kind === Kind.Established) this.onEstablished(JSON.parse(String(body)));
    else if (kind === Kind.Crowded) this.retire();
    else if (kind === Kind.Datagram) this.onDatagram(body);
    else this.onStreamMessage(kind, number, body);
  }

  override onStreamClosed(): void {
    this.closeIfIdle();
  }

  override onClosed(error: Error): void {
    links.delete(this.id);
    this.wire.close();
    this.fail(error);
  }

  private onEstablished(handshake: Handshake): void {
    try {
      verify(handshake, this.route);
      this.maxDatagram = handshake.maxDatagram;
      this.isOpen = true;
      this.settle();
    } catch (error) {
      this.close(asError(error));
    }
  }

  private onDatagram(bytes: Buffer): void {
    try {
      if (this.isOpen) this.datagrams?.onPacket(bytes, this.route.server);
    } catch {
      // One malformed datagram must not fail the pipe, which every connection shares.
    }
  }

  private closeIfIdle(): void {
    if (this.isClosed || this.holders + this.streams.size > 0) return;
    clearTimeout(this.linger);
    if (this.isRetired || !this.isOpen) this.close();
    else this.linger = setTimeout(() => this.close(), LINGER_MS).unref();
  }

  /** The wire stays until the child has sent its last packet. */
  private close(error: Error = new NetError('ECONNRESET', 'the QUIC connection has ended')): void {
    this.tell(Kind.Close);
    this.fail(error);
  }

  private fail(error: Error): void {
    if (this.isClosed) return;
    clearTimeout(this.linger);
    super.onClosed(error);
    this.settle(error);
    this.datagrams?.onClose(error);
  }
}
