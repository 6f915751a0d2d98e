// Sends a datagram to a client under the address of the host that answered it. That takes a socket bound to that
// address, so the sockets are kept in one table for the whole process.
import { Deadlines, Waiter } from '../../base/deadlines.ts';
import { codeOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { ipFamily, isUnspecified } from '../../net/ip.ts';
import { isOfThisMachine } from '../../net/own-addresses.ts';
import { calls, check, familyOf, KINDS, makeTransparent, setOption, withNewSocket } from '../../net/sockets/calls.ts';
import { onShortage, SOCKET_BUDGET, socketClosed, socketOpened } from '../../net/sockets/descriptors.ts';

const MAX_REPLY_SOCKETS = Math.min(512, Math.floor(SOCKET_BUDGET / 8));
/** Counted from its opening: a busy sender's socket is simply made again. */
const LIFETIME_MS = 30_000;

/** source port(2) ‖ destination port(2) ‖ length(2) ‖ checksum(2) */
const UDP_HEADER_BYTES = 8;
const CHECKSUM_AT = 6;
const MAX_UDP_BYTES = 0xffff;

/** In the order of their opening. */
const sockets = new Map<string, ReplySocket>();
const lifetimes = new Deadlines(LIFETIME_MS);

export function isUnicast(host: string): boolean {
  if (isUnspecified(host)) return false;
  return familyOf(host) === 4 ? Number.parseInt(host, 10) < 224 : !/^ff[\da-f]{2}:/.test(host);
}

function bindAs({ host, port }: Address, isRaw: boolean): number {
  const family = familyOf(host);
  return withNewSocket(family, isRaw ? KINDS.rawUdp : KINDS.udp, (fd) => {
    makeTransparent(fd, family);
    setOption(fd, 'SO_REUSEADDR', 1);
    // Nothing reads it.
    setOption(fd, 'SO_RCVBUF', 0);
    // IPv4 lets a datagram go without a checksum.
    if (isRaw && family === 6) setOption(fd, 'IPV6_CHECKSUM', CHECKSUM_AT);
    check(calls.bind(fd, family, host, isRaw ? 0 : port), 'bind');
    return fd;
  });
}

class ReplySocket extends Waiter {
  private readonly sender: Address;
  private readonly fd: number;
  private readonly isRaw: boolean = false;

  constructor(sender: Address) {
    super();
    this.sender = sender;
    try {
      this.fd = bindAs(sender, false);
    } catch (error) {
      // A program here holds that port on every address, or it is a low one. A raw socket has no port.
      if (codeOf(error) !== 'EADDRINUSE' && codeOf(error) !== 'EACCES') throw error;
      this.fd = bindAs(sender, true);
      this.isRaw = true;
    }
    socketOpened();
    sockets.set(formatAddress(sender), this);
    lifetimes.push(this);
  }

  send(bytes: Buffer, { host, port }: Address): boolean {
    if (!this.isRaw) return calls.sendDatagram(this.fd, familyOf(host), host, port, bytes, '') >= 0;
    const length = UDP_HEADER_BYTES + bytes.length;
    if (length > MAX_UDP_BYTES) return false;
    const header = Buffer.alloc(UDP_HEADER_BYTES);
    header.writeUInt16BE(this.sender.port, 0);
    header.writeUInt16BE(port, 2);
    header.writeUInt16BE(length, 4);
    return calls.sendDatagram(this.fd, familyOf(host), host, 0, Buffer.concat([header, bytes]), '') >= 0;
  }

  onDeadline(): void {
    this.close();
  }

  close(): void {
    this.chain?.remove(this);
    sockets.delete(formatAddress(this.sender));
    calls.close(this.fd, 0);
    socketClosed();
  }
}

function closeOldest(): boolean {
  const oldest = sockets.values().next().value;
  oldest?.close();
  return oldest !== undefined;
}
onShortage(closeOldest);

/** False if it was dropped. */
export function replyAs(sender: Address, client: Address, bytes: Buffer, warn: Log['warn']): boolean {
  if (ipFamily(sender.host) !== familyOf(client.host) || sender.port === 0) return false;
  let socket = sockets.get(formatAddress(sender));
  if (!socket) {
    // The server names the sender. A socket at one of our own addresses would take datagrams from the service there.
    if (!isUnicast(sender.host) || isOfThisMachine(sender.host)) return false;
    if (sockets.size >= MAX_REPLY_SOCKETS) closeOldest();
    try {
      socket = new ReplySocket(sender);
    } catch (error) {
      const cause = codeOf(error);
      const needs = cause === 'EPERM' ? 'root, or CAP_NET_ADMIN and CAP_NET_RAW' : undefined;
      warn("a UDP reply cannot be sent from its sender's address", { cause, needs });
      return false;
    }
  }
  return socket.send(bytes, client);
}
