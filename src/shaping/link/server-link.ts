// A link whose client has proved its address. Each of its flows goes through the router, like any other client's.
import { timingSafeEqual } from 'node:crypto';
import { BoundedMap } from '../../base/bounded-map.ts';
import type { Tally } from '../../base/tally.ts';
import { fillRandom } from '../../crypto/random.ts';
import type { Address } from '../../net/address.ts';
import type { Origin, Router, Tab } from '../../net/inbound.ts';
import type { Site, SiteWire } from '../../net/site.ts';
import type { LinkPacket } from '../../protocols/shadowsocks/inbound.ts';
import { exceededSpeed } from '../grants.ts';
import { PACED_OFF_LOOP } from '../hello.ts';
import type { Shape } from '../shape.ts';
import {
  encodeDatagram,
  encodeFrame,
  FRAME,
  type Frame,
  Joiner,
  readDatagram,
  readFlow,
  TOKEN_BYTES,
} from './frames.ts';
import { Outbox } from './outbox.ts';
import type { Pacer } from './pacer.ts';
import type { Packer } from './packer.ts';
import { msFor, silenceMs, sizeAt, TICK_MS } from './pattern.ts';
import { startPacer } from './start-pacer.ts';

const MAX_FLOWS = 4096;

let lastSerial = 0;

export function newToken(): Buffer {
  const token = Buffer.alloc(TOKEN_BYTES);
  fillRandom(token, 0, TOKEN_BYTES);
  return token;
}

export const echoes = ({ type, body }: Frame, token: Buffer): boolean =>
  type === FRAME.echo && body.length === TOKEN_BYTES && timingSafeEqual(body, token);

/** All that belongs to one address of the client. */
interface Seat extends Pick<LinkPacket, 'from' | 'socket'> {
  readonly origin: Origin;
  readonly tab: Tab;
  readonly tally: Tally;
  readonly pacer: Pacer;
  readonly welcomeFlags: Buffer;
  readonly timer: NodeJS.Timeout;
}

export class ServerLink implements SiteWire {
  readonly shape: Shape;
  readonly packer: Packer;
  private readonly outbox: Outbox;
  private readonly joiner = new Joiner();
  private readonly onEnded: () => void;
  private readonly serial = ++lastSerial;
  /** Flows that may have a mapping. One that is forgotten here expires by itself. */
  private readonly flows = new BoundedMap<number, string>(MAX_FLOWS);
  private router: Router;
  private seat: Seat | undefined;
  private joined: Site | undefined;
  private token = newToken();
  private provedAt = 0;
  /** Slots before this are accounted for. The challenge took the first. */
  private slot = 1;
  /** Bytes on the wire, less those that the router counts. */
  private readonly padding = { up: 0, down: 0 };

  constructor(shape: Shape, packer: Packer, router: Router, onEnded: () => void) {
    this.shape = shape;
    this.packer = packer;
    this.router = router;
    this.onEnded = onEnded;
    this.outbox = new Outbox(shape.down, packer.overhead);
  }

  isAt({ from, socket }: LinkPacket): boolean {
    const { seat } = this;
    return seat?.from.host === from.host && seat.from.port === from.port && seat.socket === socket;
  }

  /** Starts the stream to the sender of `proof`, and takes over `tab`. */
  settle({ from, socket, key }: LinkPacket, tab: Tab): void {
    const { outbox, packer, slot } = this;
    const direction = this.shape.down;
    const welcomeFlags = Buffer.of(socket.outletTo?.(from) ? PACED_OFF_LOOP : 0);
    this.token = newToken();
    this.provedAt = performance.now();
    outbox.pushControl(encodeFrame(FRAME.welcome, welcomeFlags, this.token));
    const delayMs = msFor(direction, sizeAt(direction, slot - 1));
    const pacer = startPacer({ socket, to: from, direction, packer, outbox, firstSlot: slot, delayMs });
    const timer = setInterval(() => this.tick(), TICK_MS);
    const { tallies } = this.router.counters;
    const tally = tallies.of(key, from.host);
    tallies.links++;
    this.seat = { from, socket, origin: { source: from, key }, tab, tally, pacer, welcomeFlags, timer };
  }

  /** Stops the stream, and keeps the flows. */
  leave(): void {
    const { seat } = this;
    if (!seat) return;
    this.seat = undefined;
    this.router.counters.tallies.links--;
    clearInterval(seat.timer);
    seat.pacer.close();
    this.charge(seat);
    seat.tab.close();
  }

  close(): void {
    this.leave();
    this.join(undefined);
    for (const flow of [...this.flows.keys()]) this.endFlow(flow);
    this.onEnded();
  }

  /** `router` is the one in force, which a reload may have changed. */
  receive(size: number, frames: readonly Frame[], router: Router): void {
    this.router = router;
    this.padding.up += size;
    if (this.seat) this.seat.tally.udp.client.received += size;
    for (const each of frames) {
      const frame = this.joiner.take(each);
      if (frame?.type === FRAME.datagram) this.pass(frame.body);
      else if (frame?.type === FRAME.packet) this.joined?.receive(frame.body);
      else if (frame?.type === FRAME.site) this.answerSite();
      else if (frame?.type === FRAME.end) this.endFlow(readFlow(frame.body));
      else if (frame && echoes(frame, this.token)) {
        this.token = newToken();
        this.provedAt = performance.now();
      }
    }
  }

  sendPacket(packet: Buffer): boolean {
    return this.send(encodeFrame(FRAME.packet, packet));
  }

  private send(frame: Buffer | undefined): boolean {
    if (!frame || !this.seat || !this.outbox.push(frame)) return false;
    this.seat.pacer.wake();
    return true;
  }

  /** The client asks with every echo, so the answer follows the config in force. */
  private answerSite(): void {
    const { seat } = this;
    if (!seat) return;
    this.join(this.router.siteOf?.(seat.origin));
    this.outbox.pushControl(encodeFrame(FRAME.site, Buffer.of(this.joined ? 1 : 0)));
    seat.pacer.wake();
  }

  private join(site: Site | undefined): void {
    if (site === this.joined) return;
    this.joined?.detach(this);
    this.joined = site;
    site?.attach(this);
  }

  /** Only an echo keeps the stream going: packets alone could be spoofed by somebody who once had the address. */
  private tick(): void {
    const seat = this.seat as Seat;
    const isSilent = performance.now() - this.provedAt > silenceMs(this.shape);
    if (isSilent || exceededSpeed(seat.tab, this.shape) !== undefined) this.close();
    else {
      this.outbox.pushControl(encodeFrame(FRAME.welcome, seat.welcomeFlags, this.token));
      seat.pacer.wake();
      this.charge(seat);
    }
  }

  private charge({ pacer, tab, tally }: Seat): void {
    const { padding } = this;
    for (const end = pacer.slot; this.slot < end; this.slot++) {
      const size = sizeAt(this.shape.down, this.slot);
      padding.down += size;
      tally.udp.client.sent += size;
    }
    // Data that still waits for its slot makes this negative for a while.
    const [up, down] = [Math.max(padding.up, 0), Math.max(padding.down, 0)];
    padding.up -= up;
    padding.down -= down;
    tally.padding.received += up;
    tally.padding.sent += down;
    tab.charge(up, down);
  }

  private pass(body: Buffer): void {
    const { router, flows, seat } = this;
    if (!seat) return;
    const { flow, address, data } = readDatagram(body);
    const name = flows.get(flow) ?? `link ${this.serial} ${flow}`;
    let mapping = router.findMapping(name);
    if (!mapping) {
      mapping = router.openMapping(name, seat.origin, { reply: (bytes, from) => this.reply(flow, from, bytes) });
      flows.set(flow, name);
    }
    if (mapping) this.padding.up -= data.length;
    mapping?.send(data, address);
  }

  private reply(flow: number, from: Address, data: Buffer): boolean {
    if (!this.send(encodeDatagram(flow, from, data))) return false;
    this.padding.down -= data.length;
    return true;
  }

  private endFlow(flow: number): void {
    const name = this.flows.get(flow);
    this.flows.delete(flow);
    if (name !== undefined) this.router.findMapping(name)?.close();
  }
}
