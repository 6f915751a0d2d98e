// One client's datagrams, each sent the way that the rules give for it.
import { BoundedMap } from '../base/bounded-map.ts';
import type { Counters } from '../base/counters.ts';
import type { Log } from '../base/log.ts';
import { type Address, formatAddress } from '../net/address.ts';
import type { Origin } from '../net/inbound.ts';
import type { PacketConn, PacketHandler } from '../net/packets.ts';
import type { Route, Routes, Steering, Way } from './steering.ts';

const MAX_LEGS = 16;
/** Of datagrams whose rule waits for a name. */
const MAX_UNDECIDED_BYTES = 256 * 1024;
const BYTES_OF_AN_ENTRY = 1024;
const MAX_LOGGED_TARGETS = 64;

class Leg implements PacketHandler {
  readonly way: Way;
  /** What `conn` was opened with. It is wider for a host that a rule has put in, and a reload may end that. */
  readonly permits: Route['permits'];
  /** A rewritten target has a leg to itself, so that its replies can come back under the address that was asked for. */
  readonly standsFor: Address | undefined;
  readonly conn: PacketConn;
  private readonly owner: RoutedPackets;

  constructor(owner: RoutedPackets, { way, permits }: Route, standsFor: Address | undefined, conn: PacketConn) {
    this.owner = owner;
    this.way = way;
    this.permits = permits;
    this.standsFor = standsFor;
    this.conn = conn;
  }

  onPacket(bytes: Buffer, from: Address): void {
    this.owner.handler?.onPacket(bytes, this.standsFor ?? from);
  }

  onClose(error?: Error): void {
    this.owner.onLegClosed(this, error);
  }
}

export interface PacketParts {
  readonly steering: Steering;
  readonly counters: Counters;
  readonly warn: Log['warn'];
}

export class RoutedPackets implements PacketConn {
  handler: PacketHandler | undefined;
  private readonly parts: PacketParts;
  private readonly origin: Origin;
  private routes: Routes;
  private legs: Leg[] = [];
  private undecidedBytes = 0;
  private logged: BoundedMap<string, true> | undefined;
  private closed = false;

  constructor(parts: PacketParts, origin: Origin) {
    this.parts = parts;
    this.origin = origin;
    this.routes = parts.steering.routes;
  }

  attach(handler: PacketHandler): void {
    this.handler = handler;
  }

  send(bytes: Buffer, to: Address): boolean {
    const { steering, counters } = this.parts;
    if (this.routes !== steering.routes) this.leaveRetiredWays(steering.routes);
    const route = steering.route(this.origin, to, 'udp');
    if (!(route instanceof Promise)) return this.sendBy(route, bytes, to);

    const cost = bytes.length + BYTES_OF_AN_ENTRY;
    if (this.undecidedBytes + cost > MAX_UNDECIDED_BYTES) return false;
    this.undecidedBytes += cost;
    const copy = Buffer.from(bytes);
    route.then((late) => {
      this.undecidedBytes -= cost;
      if (!this.sendBy(late, copy, to)) counters.add('udp.dropped');
    });
    return true;
  }

  close(): void {
    this.closed = true;
    for (const { conn } of this.legs.splice(0)) conn.close();
  }

  onLegClosed(leg: Leg, error: Error | undefined): void {
    this.legs = this.legs.filter((other) => other !== leg);
    if (this.legs.length > 0 || this.closed) return;
    this.close();
    this.handler?.onClose(error);
  }

  private sendBy(route: Route | undefined, bytes: Buffer, asked: Address): boolean {
    if (this.closed) return false;
    if (this.routes.logsAccess) this.logOnce(asked, route);
    if (!route) return false;
    // HTTP/3 would pass by the scripts. Without it, clients use TCP.
    if (this.routes.interceptor && route.intercept !== false && this.parts.steering.interceptedName(asked))
      return false;
    const standsFor = route.target === asked ? undefined : asked;
    for (const leg of this.legs) {
      if (leg.way !== route.way || leg.permits !== route.permits) continue;
      if (leg.standsFor?.host === standsFor?.host && leg.standsFor?.port === standsFor?.port) {
        return leg.conn.send(bytes, route.target);
      }
    }
    return this.openLeg(route, standsFor)?.send(bytes, route.target) ?? false;
  }

  private openLeg(route: Route, standsFor: Address | undefined): PacketConn | undefined {
    const { way, permits } = route;
    const conn = way.dialer.openPackets?.({ permits, asker: this.origin.key ?? this.origin.source.host });
    if (!conn) {
      this.parts.warn('datagrams are dropped, because their outbound carries no UDP', { outbound: way.step.name });
      return undefined;
    }
    if (this.legs.length === MAX_LEGS) {
      const rewritten = this.legs.findIndex((leg) => leg.standsFor);
      this.legs.splice(Math.max(rewritten, 0), 1)[0]?.conn.close();
    }
    const leg = new Leg(this, route, standsFor, conn);
    this.legs.push(leg);
    conn.attach(leg);
    return conn;
  }

  private leaveRetiredWays(routes: Routes): void {
    this.routes = routes;
    const isLive = ({ way }: Leg): boolean => routes.ways.get(way.step.name) === way;
    for (const leg of this.legs) if (!isLive(leg)) leg.conn.close();
    this.legs = this.legs.filter(isLive);
  }

  private logOnce(target: Address, route: Route | undefined): void {
    this.logged ??= new BoundedMap(MAX_LOGGED_TARGETS);
    if (!this.logged.has(formatAddress(target))) this.parts.steering.logAccess(this.origin, target, 'udp', route);
    this.logged.set(formatAddress(target), true);
  }
}
