// A TUN device: the IP packets that the kernel routes to it come here, and those written to it arrive from outside.
import { constants } from 'node:os';
import { UsageError } from '../../base/errors.ts';
import { core } from '../../net/core.ts';
import { poison } from '../../net/scratch.ts';
import { check, systemError, WOULD_BLOCK } from '../../net/sockets/calls.ts';
import { askForTurn, closeWatched, type Watcher, watch } from '../../net/sockets/poller.ts';
import { runTool } from '../tools.ts';

/** A negative result is an errno. */
interface TunCalls {
  openTun(name: Buffer): number;
  /** Reads packets end to end into `out` while the largest would fit, and returns how many. */
  readPackets(fd: number, out: Buffer, lengths: Uint16Array): number;
  writePacket(fd: number, packet: Buffer): number;
}

export interface TunHandler {
  /** `packet` is borrowed, and may be changed in place. */
  onPacket(packet: Buffer): void;
  /** The device was deleted from outside, or `onPacket` threw. It is closed. */
  onClose(error: Error): void;
}

export interface Tun {
  readonly name: string;
  /** Until then, packets are dropped. */
  attach(handler: TunHandler): void;
  /** Gives it its addresses, such as `198.18.0.1/16`, and brings it up. */
  configure(addresses: readonly string[], mtu: number): Promise<void>;
  /** False if the kernel refused the packet. */
  write(packet: Buffer): boolean;
  /** The kernel removes the device with its addresses and routes, as it does when the process dies. */
  close(): void;
}

const calls = core as TunCalls;
const { EACCES, EBUSY, ENODEV, ENOENT, EPERM } = constants.errno;

const ADVICE: Record<number, string> = {
  [EPERM]: 'that needs root or CAP_NET_ADMIN',
  [EACCES]: 'this user may not open /dev/net/tun',
  [ENOENT]: 'there is no /dev/net/tun: load the module tun, or pass that device to the container',
  [ENODEV]: 'the kernel has no TUN driver: load the module tun',
  [EBUSY]: 'there is a device of that name already',
};

// Shared by all devices, since only the poller starts a read.
const batch = Buffer.allocUnsafeSlow(512 * 1024);
const lengths = new Uint16Array(128);

class NativeTun implements Tun, Watcher {
  readonly fd: number;
  readonly name: string;
  awaitsTurn = false;
  private handler: TunHandler | undefined;
  private closed = false;

  constructor(fd: number, name: string) {
    this.fd = fd;
    this.name = name;
    watch(this, false);
  }

  attach(handler: TunHandler): void {
    this.handler = handler;
  }

  async configure(addresses: readonly string[], mtu: number): Promise<void> {
    const { name } = this;
    await runTool('ip', ['link', 'set', 'dev', name, 'mtu', String(mtu), 'up']);
    for (const address of addresses) {
      await runTool('ip', ['address', 'add', address, 'dev', name, ...(address.includes(':') ? ['nodad'] : [])]);
    }
  }

  write(packet: Buffer): boolean {
    return !this.closed && calls.writePacket(this.fd, packet) >= 0;
  }

  close(): void {
    this.closed = true;
    closeWatched(this);
  }

  onEvents(): void {
    const count = calls.readPackets(this.fd, batch, lengths);
    if (count === WOULD_BLOCK) return;
    check(count, 'read');
    askForTurn(this);
    for (let i = 0, at = 0; i < count && !this.closed; i++) {
      const packet = batch.subarray(at, at + (lengths[i] as number));
      at += packet.length;
      this.handler?.onPacket(packet);
      poison(packet);
    }
  }

  onFault(error: Error): void {
    this.close();
    this.handler?.onClose(error);
  }
}

/** Makes the device, which is down and has no address. It needs the native core: call `requireDevice` first. */
export function openTun(name: string): Tun {
  const fd = calls.openTun(Buffer.from(name));
  if (fd >= 0) return new NativeTun(fd, name);
  throw new UsageError(`cannot make the device ${name}: ${ADVICE[-fd] ?? systemError(fd, 'ioctl').message}`);
}
