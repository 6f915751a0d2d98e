// From the packets of a TUN device to connections and datagrams, and back.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Counters } from '../../base/counters.ts';
import { codeOf, messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import type { Address } from '../../net/address.ts';
import { borrowScratch, returnScratch } from '../../net/scratch.ts';
import { sockets } from '../../net/sockets/index.ts';
import type { Listener, TcpStream } from '../../net/sockets/types.ts';
import { type TakenOver, takeOver } from '../takeover/index.ts';
import type { Side } from './addresses.ts';
import { openTun, type Tun, type TunHandler } from './device.ts';
import { Nat } from './nat.ts';
import { type Layout, readAddresses, readLayout, readPayload, TCP, writeDatagram } from './packets.ts';
import type { TunSettings } from './settings.ts';

export interface GatewayHandler {
  /** Its `remote` is the program's own address, and its `local` the one that the program called. */
  onStream(stream: TcpStream): void;
  /** `bytes` is borrowed. If this throws, the datagram counts as malformed. */
  onDatagram(bytes: Buffer, source: Address, target: Address): void;
}

const DROPS = {
  malformed: { counter: 'tun.malformed' },
  unsupported: { counter: 'tun.unsupported' },
  stray: { counter: 'tun.stray' },
  unsent: { counter: 'tun.unsent' },
  full: { counter: 'tun.full', warning: 'a new connection is dropped: the device carries as many as it can' },
  fragment: {
    counter: 'tun.fragment',
    warning: "a fragmented packet is dropped: it was larger than the device's mtu, or than that of a link before it",
  },
} as const;

export class Gateway implements TunHandler {
  private readonly tun: Tun;
  private readonly handler: GatewayHandler;
  private readonly log: Log;
  private readonly warn: Log['warn'];
  private readonly counters: Counters;
  private readonly nats: { 4?: Nat; 6?: Nat } = {};
  private readonly listeners: Listener[] = [];
  private takenOver: TakenOver | undefined;

  private constructor(tun: Tun, handler: GatewayHandler, log: Log, counters: Counters) {
    this.tun = tun;
    this.handler = handler;
    this.log = log;
    this.warn = throttled(log.warn);
    this.counters = counters;
  }

  /** If it rejects, the machine is as it was, but for a kill switch. */
  static async open(settings: TunSettings, handler: GatewayHandler, log: Log, counters: Counters): Promise<Gateway> {
    const { name, mtu, sides, routes, fakeRanges, takesDns, killSwitch } = settings;
    const gateway = new Gateway(openTun(name), handler, log, counters);
    try {
      await gateway.tun.configure([], mtu);
      gateway.takenOver = await takeOver({
        name,
        addresses: sides.map(({ address }) => address),
        routes: [...routes, ...fakeRanges],
        dns: takesDns ? [sides[0].peer] : undefined,
        killSwitch,
        log,
      });
      for (const side of sides) await gateway.listen(side);
    } catch (error) {
      await gateway.close();
      throw error;
    }
    gateway.tun.attach(gateway);
    return gateway;
  }

  /** That of the IPv4 listener. */
  get address(): Address {
    return (this.listeners[0] as Listener).local;
  }

  /** False if the datagram was dropped. */
  send(bytes: Buffer, source: Address, target: Address): boolean {
    const scratch = borrowScratch();
    const packet = writeDatagram(scratch, source, target, bytes);
    const isSent = packet !== undefined && this.tun.write(packet);
    returnScratch(scratch);
    if (!isSent) this.drop('unsent');
    return isSent;
  }

  /** The kernel resets new connections from now on. */
  stopAccepting(): void {
    for (const listener of this.listeners) listener.close();
  }

  async close(): Promise<void> {
    this.stopAccepting();
    // The resets of connections that were just cut still have to pass through. Two turns have a poll between them.
    await nextTurn();
    await nextTurn();
    await this.takenOver?.restore();
    this.tun.close();
    for (const nat of Object.values(this.nats)) nat.close();
  }

  onPacket(packet: Buffer): void {
    const layout = readLayout(packet);
    if (typeof layout === 'string') this.drop(layout);
    else if (layout.protocol === TCP) this.onSegment(packet, layout);
    else this.onDatagram(packet, layout);
  }

  onClose(error: Error): void {
    const cause = codeOf(error) ?? messageOf(error);
    this.log.error('the device is gone, and the tunnel carries nothing until winnow is restarted', { cause });
  }

  private onSegment(packet: Buffer, layout: Layout): void {
    const nat = this.nats[layout.family];
    const refusal = nat ? nat.turn(packet, layout) : 'unsupported';
    if (refusal) this.drop(refusal);
    else if (!this.tun.write(packet)) this.drop('unsent');
  }

  private onDatagram(packet: Buffer, layout: Layout): void {
    const payload = readPayload(packet, layout);
    try {
      if (payload) this.handler.onDatagram(payload, ...readAddresses(packet, layout));
      else this.drop('malformed');
    } catch {
      this.drop('malformed');
    }
  }

  private drop(reason: keyof typeof DROPS): void {
    const drop = DROPS[reason];
    this.counters.add(drop.counter);
    if ('warning' in drop) this.warn(drop.warning);
  }

  private async listen({ family, own, peer, isDefault }: Side): Promise<void> {
    const accept = (stream: TcpStream): void => {
      const connection = this.nats[family]?.find(stream.remote);
      if (connection) {
        const ends = { remote: { value: connection.source }, local: { value: connection.target } };
        this.handler.onStream(Object.defineProperties(stream, ends));
      } else {
        this.drop('stray');
        stream.abort();
      }
    };
    try {
      // Bound to the device, so that nobody on another link can pose as the peer.
      const listener = await sockets.listen({ host: own, port: 0 }, { interface: this.tun.name }, accept);
      this.listeners.push(listener);
      this.nats[family] = new Nat(peer, listener.local);
    } catch (error) {
      const lacksIpv6 = family === 6 && ['EAFNOSUPPORT', 'EADDRNOTAVAIL'].includes(codeOf(error) ?? '');
      if (!lacksIpv6) throw error;
      if (!isDefault) throw new Error(`this machine has IPv6 turned off, so the device cannot have ${own}`);
    }
  }
}
