import { BoundedMap } from '../base/bounded-map.ts';
import { asError } from '../base/errors.ts';
import type { Address } from './address.ts';
import type { DialOptions } from './dialer.ts';
import { ipFamily } from './ip.ts';
import { DatagramQueue, type Outlet, type PacketConn, type PacketHandler } from './packets.ts';
import { type Family, findAddresses, type Resolver } from './resolver.ts';

const MAX_PENDING_NAMES = 32;
const MAX_PINNED_NAMES = 64;
const PIN_MS = 30_000;

/** A flow must not hop between a name's addresses, so the choice is kept, and renewed while the name still has it. */
interface Pin {
  readonly host: string;
  readonly until: number;
}

type Slot = PacketConn | 'binding' | undefined;

/**
 * Full-cone UDP, on one socket for each family in use. Datagrams that lack a socket or an address share one queue,
 * which is gone through whenever either arrives. So each target's stay in order, and a slow name delays no other.
 */
export class DirectPackets implements PacketConn, PacketHandler {
  private readonly resolver: Resolver;
  private readonly bind: (family: Family) => Promise<PacketConn>;
  private readonly options: DialOptions;
  // With many flows, each object that a datagram passes is a cache miss, so what it needs is held here.
  private readonly policy: DialOptions['permits'];
  private socket4: Slot;
  private socket6: Slot;
  private readonly queue = new DatagramQueue();
  private pins: BoundedMap<string, Pin> | undefined;
  private pendingNames: Set<string> | undefined;
  private handler: PacketHandler | undefined;
  private closed = false;

  constructor(resolver: Resolver, bind: (family: Family) => Promise<PacketConn>, options: DialOptions) {
    this.resolver = resolver;
    this.bind = bind;
    this.options = options;
    this.policy = options.permits;
  }

  attach(handler: PacketHandler): void {
    this.handler = handler;
  }

  send(bytes: Buffer, to: Address): boolean {
    if (this.closed || to.port === 0) return false;
    const family = ipFamily(to.host);
    if (family === 0) return this.sendToName(bytes, to);
    if (!this.permits(to)) return false;
    const socket = this.socketOf(family);
    if (typeof socket === 'object') return socket.send(bytes, to);
    if (!socket) this.open(family);
    return this.queue.push(bytes, to);
  }

  outletTo(to: Address): Outlet | undefined {
    const address = { host: this.pins?.get(to.host)?.host ?? to.host, port: to.port };
    const family = ipFamily(address.host);
    const socket = family !== 0 && this.permits(address) && this.socketOf(family);
    return typeof socket === 'object' ? socket.outletTo?.(address) : undefined;
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.queue.take();
    for (const socket of [this.socket4, this.socket6]) if (typeof socket === 'object') socket.close();
  }

  onPacket(bytes: Buffer, from: Address): void {
    this.handler?.onPacket(bytes, from);
  }

  onClose(error?: Error): void {
    if (this.closed) return;
    this.close();
    this.handler?.onClose(error);
  }

  private socketOf(family: Family): Slot {
    return family === 4 ? this.socket4 : this.socket6;
  }

  private setSocket(family: Family, socket: Slot): void {
    if (family === 4) this.socket4 = socket;
    else this.socket6 = socket;
  }

  private permits(to: Address): boolean {
    return this.policy?.(to) ?? true;
  }

  private sendToName(bytes: Buffer, to: Address): boolean {
    const host = this.pinned(to.host) ?? this.resolve(to);
    if (host) return this.send(bytes, { host, port: to.port });
    return this.pendingNames?.has(to.host) === true && this.queue.push(bytes, to);
  }

  private pinned(name: string): string | undefined {
    const pin = this.pins?.get(name);
    return pin && pin.until > performance.now() ? pin.host : undefined;
  }

  /** Returns the address if the resolver knows it. Otherwise the name is left pending, unless it has none. */
  private resolve({ host: name, port }: Address): string | undefined {
    this.pins ??= new BoundedMap(MAX_PINNED_NAMES);
    this.pendingNames ??= new Set();
    const { pins, pendingNames } = this;
    if (pendingNames.has(name) || pendingNames.size >= MAX_PENDING_NAMES) return undefined;

    let settled = false;
    const settle = (host?: string): void => {
      if (settled) return;
      settled = true;
      if (host) pins.set(name, { host, until: performance.now() + PIN_MS });
      if (pendingNames.delete(name)) this.flush((to) => !host && to.host === name);
    };
    findAddresses(this.resolver, name, this.options.asker, {
      found: (hosts) => {
        if (settled) return;
        const usable = hosts.filter((host) => this.permits({ host, port }));
        if (usable.length > 0) settle(usable.find((host) => host === pins.get(name)?.host) ?? usable[0]);
      },
      done: () => settle(),
    });
    if (!settled) pendingNames.add(name);
    return this.pinned(name);
  }

  private open(family: Family): void {
    this.setSocket(family, 'binding');
    this.bind(family).then(
      (socket) => this.opened(family, socket),
      (error) => {
        // A machine without IPv6 still serves this client's IPv4 targets.
        this.setSocket(family, undefined);
        if (this.socket4 || this.socket6) this.flush((to) => ipFamily(to.host) === family);
        else this.onClose(asError(error));
      },
    );
  }

  private opened(family: Family, socket: PacketConn): void {
    this.setSocket(family, socket);
    if (this.closed) socket.close();
    else {
      socket.attach(this);
      this.flush(() => false);
    }
  }

  private flush(isHopeless: (to: Address) => boolean): void {
    for (const { bytes, to } of this.queue.take()) if (!isHopeless(to)) this.send(bytes, to);
  }
}
