import type { Address } from '../address.ts';
import { isUnspecified, readIpv6 } from '../ip.ts';
import type { Outlet, PacketHandler, Peer } from '../packets.ts';
import { poison } from '../scratch.ts';
import {
  calls,
  check,
  type Family,
  familyOf,
  KINDS,
  localAddress,
  makeTransparent,
  setOption,
  steer,
  withNewSocket,
} from './calls.ts';
import { emptyOutbox, openOutbox, post, type Sender } from './outbox.ts';
import { askForTurn, closeWatched, type Watcher, watch } from './poller.ts';
import { ANY_PORT, SERVING_BUFFER_BYTES, type SocketOptions, type UdpSocket } from './types.ts';

const BATCH = 32;
const SLOT_BYTES = 65_536;
const RECORD_BYTES = 38;

// Shared by all sockets, since only the poller starts a read. Pages that no datagram reaches take no memory.
const slots = Buffer.allocUnsafeSlow(BATCH * SLOT_BYTES);
const records = Buffer.allocUnsafeSlow(BATCH * RECORD_BYTES);

function choosesSource(at: Address, options: SocketOptions): boolean {
  return options.transparent === true || (options.serving === true && isUnspecified(at.host));
}

export class NativeUdp implements UdpSocket, Watcher, Sender {
  readonly fd: number;
  awaitsTurn = false;
  readonly local: Address;
  readonly family: Family;
  readonly readsDatagrams = true;
  private readonly localHost: string;
  private readonly isServing: boolean;
  private readonly choosesSource: boolean;
  private handler: PacketHandler | undefined;
  private beforeClose: Set<() => void> | undefined;
  /** Where the last datagram went, unless the kernel refused it. */
  private reachedHost: string | undefined;
  private reachedPort = 0;
  private closed = false;

  constructor(fd: number, at: Address, options: SocketOptions) {
    this.fd = fd;
    this.family = familyOf(at.host);
    this.choosesSource = choosesSource(at, options);
    this.isServing = options.serving === true && !options.transparent;
    this.local = localAddress(fd);
    this.localHost = this.local.host;
    watch(this, false);
  }

  attach(handler: PacketHandler): void {
    this.handler = handler;
  }

  send(bytes: Buffer, to: Peer): boolean {
    if (this.closed) return false;
    const source = this.sourceFor(to);
    if (this.expectsToReach(to) && post(this, bytes, to, source)) return true;
    emptyOutbox();
    const isSent = calls.sendDatagram(this.fd, this.family, to.host, to.port, bytes, source) >= 0;
    this.reachedHost = isSent ? to.host : undefined;
    this.reachedPort = to.port;
    return isSent;
  }

  onRefused(): void {
    this.reachedHost = undefined;
  }

  outletTo(to: Peer): Outlet | undefined {
    if (this.closed) return undefined;
    emptyOutbox();
    this.beforeClose ??= new Set();
    const { fd, family, beforeClose } = this;
    return { fd, family, host: to.host, port: to.port, source: this.sourceFor(to), beforeClose };
  }

  close(): void {
    this.closed = true;
    emptyOutbox();
    if (this.beforeClose) for (const stop of this.beforeClose) stop();
    closeWatched(this);
  }

  onEvents(): void {
    const count = calls.receiveDatagrams(this.fd, slots, records);
    if (count === BATCH) askForTurn(this);
    if (count > 1) openOutbox();
    for (let i = 0; i < count && !this.closed; i++) {
      const at = i * RECORD_BYTES;
      const from = {
        host: readIpv6(records, at),
        port: records.readUInt16BE(at + 16),
        localHost: this.choosesSource ? readIpv6(records, at + 18) : this.localHost,
        localPort: records.readUInt16BE(at + 34) || undefined,
      };
      const bytes = slots.subarray(i * SLOT_BYTES, i * SLOT_BYTES + records.readUInt16BE(at + 36));
      this.handler?.onPacket(bytes, from);
      poison(bytes);
    }
  }

  /** The rest of that batch is lost, as datagrams may be, and the socket goes on. */
  onFault(): void {}

  /**
   * The outbox learns of a refusal too late to tell the caller, so it gets only what should pass: a datagram that goes
   * the way of the last, or a server's reply to where one came from.
   */
  private expectsToReach(to: Peer): boolean {
    if (this.reachedHost === undefined) return false;
    return (
      (this.isServing && to.localHost !== undefined) || (this.reachedPort === to.port && this.reachedHost === to.host)
    );
  }

  private sourceFor(to: Peer): string {
    return (this.choosesSource && to.localHost) || '';
  }
}

/** As `withListening`. */
export function withBound<T>(at: Address, options: SocketOptions, joins: boolean, adopt: (fd: number) => T): T {
  const family = familyOf(at.host);
  return withNewSocket(family, KINDS.udp, (fd) => {
    steer(fd, options);
    if (family === 6) setOption(fd, 'IPV6_V6ONLY', options.ipv6Only ? 1 : 0);
    if (options.transparent) {
      makeTransparent(fd, family);
      setOption(fd, 'IP_RECVORIGDSTADDR', 1);
      if (family === 6) setOption(fd, 'IPV6_RECVORIGDSTADDR', 1);
    } else if (choosesSource(at, options)) setOption(fd, family === 6 ? 'IPV6_RECVPKTINFO' : 'IP_PKTINFO', 1);
    if (options.serving) {
      setOption(fd, 'SO_RCVBUF', SERVING_BUFFER_BYTES);
      setOption(fd, 'SO_SNDBUF', SERVING_BUFFER_BYTES);
    }
    if (joins) setOption(fd, 'SO_REUSEPORT', 1);
    check(calls.bind(fd, family, at.host, at.port), 'bind');
    return adopt(fd);
  });
}

export async function bindUdp(at: Address, options: SocketOptions): Promise<NativeUdp> {
  return withBound(at, options, false, (fd) => new NativeUdp(fd, at, options));
}

export async function localHostTowards(host: string, options: SocketOptions): Promise<string> {
  const family = familyOf(host);
  return withNewSocket(family, KINDS.udp, (fd) => {
    steer(fd, options);
    check(calls.connect(fd, family, host, ANY_PORT), 'connect');
    const local = localAddress(fd);
    calls.close(fd, 0);
    return local.host;
  });
}
