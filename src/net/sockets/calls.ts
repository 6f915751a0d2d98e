// The socket functions of the native core. A negative result is an errno.
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import type { Address } from '../address.ts';
import { core } from '../core.ts';
import { readIpv6 } from '../ip.ts';
import { OWN_MARK, ownTraffic } from '../own-traffic.ts';
import { shedOne } from './descriptors.ts';
import type { SocketOptions } from './types.ts';

export type Family = 4 | 6;
export const UNIX = 0;
type Flag = 0 | 1;

interface SocketCalls {
  startPolling(onEvents: () => void): void;
  /** Whether the poller keeps the process alive. */
  keepRunning(keep: Flag): void;
  /** Reports the socket's events, with `serial`, until it is closed. */
  watch(fd: number, serial: number, writes: Flag): number;
  /** Writes up to 256 times (fd, serial, flags), and returns how many. */
  takeEvents(out: Int32Array): number;

  socket(family: Family | typeof UNIX, kind: number): number;
  setOption(fd: number, option: number, value: number): number;
  bindToInterface(fd: number, name: Buffer): number;
  bind(fd: number, family: Family, host: string, port: number): number;
  /** 1 while the handshake is under way. 0 for UDP, and when Fast Open leaves the handshake to the first write. */
  connect(fd: number, family: Family, host: string, port: number): number;
  listen(fd: number, backlog: number): number;
  accept(fd: number, endpoint: Buffer): number;
  localAddress(fd: number, endpoint: Buffer): number;
  /** `family` is the peer's. */
  originalDestination(fd: number, family: Family, endpoint: Buffer): number;
  takeError(fd: number): number;
  read(fd: number, out: Buffer, most: number): number;
  /** Sets `times` to when it was called and, with SO_TIMESTAMPNS, when the last byte arrived: milliseconds since 1970. */
  readTimed(fd: number, out: Buffer, times: Float64Array): number;
  write(fd: number, bytes: Buffer): number;
  shutdown(fd: number): number;
  close(fd: number, reset: Flag): number;
  /** Fills 64 KiB slots, each with a record: sender's endpoint(18) ‖ local endpoint(18) ‖ length(2). Returns how many. */
  receiveDatagrams(fd: number, slots: Buffer, records: Buffer): number;
  /** An empty `source` leaves the choice to the kernel. */
  sendDatagram(fd: number, family: Family, host: string, port: number, bytes: Buffer, source: string): number;
  /** Sends `count` parcels, whose bytes lie end to end in `contents`. Marks those that fail, and returns how many. */
  sendDatagrams(parcels: Int32Array, count: number, contents: Buffer, segments: Flag): number;

  /** This thread's own descriptor for another thread's socket. */
  borrow(fd: number): number;
  /** Deals what comes to a port among `seats`, the places of its sockets in the order of their opening. */
  deal(fd: number, bySource: Flag, seats: Buffer): number;

  bindUnix(fd: number, name: Buffer): number;
  sendUnix(fd: number, name: Buffer, bytes: Buffer): number;
  /** Returns the datagram's length, and writes the sender's name as length(1) ‖ name. */
  receiveUnix(fd: number, out: Buffer, sender: Buffer): number;
}

export const calls = core as SocketCalls;

export const KINDS = { tcp: 0, udp: 1, mptcp: 2, rawUdp: 3 } as const;

/** The core knows each by its position here. */
const OPTIONS = [
  'SO_REUSEADDR',
  'SO_KEEPALIVE',
  'SO_RCVBUF',
  'SO_SNDBUF',
  'TCP_NODELAY',
  'TCP_KEEPIDLE',
  'IPV6_V6ONLY',
  'IPV6_RECVPKTINFO',
  'IP_PKTINFO',
  'TCP_QUICKACK',
  'SO_MARK',
  'TCP_FASTOPEN',
  'TCP_FASTOPEN_CONNECT',
  'IP_BIND_ADDRESS_NO_PORT',
  'TCP_NOTSENT_LOWAT',
  'SO_RCVLOWAT',
  'SO_TIMESTAMPNS',
  'IP_TRANSPARENT',
  'IPV6_TRANSPARENT',
  'IP_RECVORIGDSTADDR',
  'IPV6_RECVORIGDSTADDR',
  'IPV6_CHECKSUM',
  'SO_REUSEPORT',
  'UDP_SEGMENT',
] as const;

export const WOULD_BLOCK = -constants.errno.EAGAIN;
export const IN_PROGRESS = -constants.errno.EINPROGRESS;

export function isOutOfDescriptors(status: number): boolean {
  return status === -constants.errno.EMFILE || status === -constants.errno.ENFILE;
}

/** It leaves the address out, so that logging it cannot reveal a destination. */
export function systemError(status: number, syscall: string): Error {
  const code = getSystemErrorName(status);
  return Object.assign(new Error(`${syscall} ${code}`), { code, syscall });
}

export function check(status: number, syscall: string): number {
  if (status < 0) throw systemError(status, syscall);
  return status;
}

export const optionNumber = (option: (typeof OPTIONS)[number]): number => OPTIONS.indexOf(option);

export function setOption(fd: number, option: (typeof OPTIONS)[number], value: number): void {
  check(calls.setOption(fd, optionNumber(option), value), option);
}

/** Sets what decides a socket's route. It comes before `bind` and `connect`. */
export function steer(fd: number, { mark, interface: name }: SocketOptions): void {
  if (ownTraffic.bypass) setOption(fd, 'SO_MARK', OWN_MARK.value | ((mark ?? 0) & ~OWN_MARK.mask));
  else if (mark !== undefined) setOption(fd, 'SO_MARK', mark);
  if (name !== undefined) check(calls.bindToInterface(fd, Buffer.from(name)), 'SO_BINDTODEVICE');
}

/** Lets a socket take and use addresses that are not this machine's. */
export function makeTransparent(fd: number, family: Family): void {
  setOption(fd, family === 6 ? 'IPV6_TRANSPARENT' : 'IP_TRANSPARENT', 1);
}

export function keepAlive(fd: number, seconds: number): void {
  setOption(fd, 'SO_KEEPALIVE', 1);
  setOption(fd, 'TCP_KEEPIDLE', seconds);
}

export function familyOf(host: string): Family {
  return host.includes(':') ? 6 : 4;
}

/** Makes a socket and passes it to `prepare`, which takes it over unless it throws. */
export function withNewSocket<T>(family: Family | typeof UNIX, kind: number, prepare: (fd: number) => T): T {
  let fd = calls.socket(family, kind);
  if (isOutOfDescriptors(fd) && shedOne()) fd = calls.socket(family, kind);
  check(fd, 'socket');
  try {
    return prepare(fd);
  } catch (error) {
    calls.close(fd, 0);
    throw error;
  }
}

/** Where the core reports one address: IPv6 or mapped IPv4(16) ‖ port(2). */
export const endpoint = Buffer.allocUnsafeSlow(18);

export function readEndpoint(bytes: Buffer): Address {
  return { host: readIpv6(bytes, 0), port: bytes.readUInt16BE(16) };
}

export function localAddress(fd: number): Address {
  return calls.localAddress(fd, endpoint) < 0 ? { host: '::', port: 0 } : readEndpoint(endpoint);
}

/** Whether the kernel can cut a train into datagrams. One before Linux 4.18 would send it whole. */
export function trySegmenting(fd: number): boolean {
  return calls.setOption(fd, OPTIONS.indexOf('UDP_SEGMENT'), 0) === 0;
}
