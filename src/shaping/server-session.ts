import { BoundedMap } from '../base/bounded-map.ts';
import { asError } from '../base/errors.ts';
import type { Debtor } from '../net/backlog.ts';
import type { Cancellation } from '../net/cancellation.ts';
import { NetError } from '../net/errors.ts';
import type { Origin, Router, Tab } from '../net/inbound.ts';
import { forward } from '../net/relay.ts';
import type { SealedStream } from '../protocols/shadowsocks/sealed-stream.ts';
import { broken, encodeFrame, encodeReason, FRAME } from './frames.ts';
import { exceededSpeed, type Grants } from './grants.ts';
import { encodeRefusal, PACED_OFF_LOOP, REFUSAL, type Refusal, readShape, VERSION } from './hello.ts';
import { writeCell } from './sender.ts';
import { addressIn, LINGER_MS, MAX_STREAMS, Session, TICK_MS } from './session.ts';
import { PACED_SIZES, type Shape } from './shape.ts';

/** For a hello to come, and for a refused client to go. */
const OPENING_TIMEOUT_MS = 10_000;
/** A client pings, or closes an idle session, well before this. */
const DEAD_AFTER_MS = 300_000;
const MAX_ASSOCIATIONS = 4096;

let lastSerial = 0;

/** Every stream and datagram goes through the router, like one from a connection of its own. */
export class ServerSession extends Session {
  readonly debtor: Debtor;
  private readonly origin: Origin;
  private readonly router: Router;
  private readonly grants: Grants;
  private readonly stopping: Cancellation | undefined;
  private readonly serial = ++lastSerial;
  /** Ids that may have a mapping. One that is forgotten here expires by itself. */
  private readonly associations = new BoundedMap<number, string>(MAX_ASSOCIATIONS);
  private shape: Shape | undefined;
  private tab: Tab | undefined;
  private isRefused = false;
  private openingMs = 0;
  private lastStreamId = 0;
  private idleMs = 0;
  /** The last stream before the ping that asks whether the client has read everything. */
  private pingedAfter: number | undefined;

  constructor(wire: SealedStream, origin: Origin, router: Router, grants: Grants, stopping?: Cancellation) {
    super(wire);
    this.debtor = { key: origin.key, counters: router.counters };
    this.stopping = stopping;
    this.origin = origin;
    this.router = router;
    this.grants = grants;
  }

  protected onFrame(type: number, id: number, body: Buffer): void {
    if (this.isRefused) return;
    if (!this.tab) this.greet(type, body);
    else if (type === FRAME.open) this.open(id, body);
    else if (type === FRAME.datagram) this.pass(id, body);
    else if (type === FRAME.reset) this.endAssociation(id);
    else if (type === FRAME.pong) {
      if (this.pingedAfter === this.lastStreamId) this.wire.close();
      this.pingedAfter = undefined;
    }
  }

  protected onTick(): void {
    if (!this.tab) this.openingMs += TICK_MS;
    if (this.openingMs >= OPENING_TIMEOUT_MS || this.silentMs >= DEAD_AFTER_MS)
      throw new NetError('ETIMEDOUT', 'a silent session');
    if (this.tab && exceededSpeed(this.tab, this.shape) !== undefined)
      throw new NetError('EBLOCKED', 'over a new speed limit');
    this.chargePadding();
    this.idleMs = this.streamCount === 0 ? this.idleMs + TICK_MS : 0;
    if (this.stopping?.reason && this.streamCount === 0) this.leave();
  }

  protected onEnded(): void {
    for (const id of [...this.associations.keys()]) this.endAssociation(id);
    this.guarded(() => this.chargePadding());
    if (this.tab) this.router.counters.tallies.sessions--;
    this.tab?.close();
  }

  /** The pacer and the kernel may still hold the end of the last stream, and a pong proves that it has arrived. */
  private leave(): void {
    if (this.lastStreamId === 0 || this.idleMs >= LINGER_MS) this.wire.close();
    else if (this.pingedAfter === undefined) {
      this.pingedAfter = this.lastStreamId;
      this.sendControl(encodeFrame(FRAME.ping, 0));
    }
  }

  private chargePadding(): void {
    const { paddingIn } = this;
    this.paddingIn = 0;
    if (!this.tab) return;
    const paddingOut = this.sender?.takePadding() ?? 0;
    const { padding, tcp } = this.router.counters.tallies.of(this.origin.key, this.origin.source.host);
    padding.received += paddingIn;
    padding.sent += paddingOut;
    if (this.sender?.takeUnseen) tcp.client.sent += paddingOut + this.sender.takeUnseen();
    this.tab.charge(paddingIn, paddingOut);
  }

  private greet(type: number, body: Buffer): void {
    if (type !== FRAME.hello) throw broken('did not open with a hello');
    let shape: Shape | undefined;
    let answer: Tab | Refusal;
    try {
      if (body[0] !== VERSION) answer = { reason: REFUSAL.version, most: VERSION };
      else {
        shape = readShape(body.subarray(1));
        answer = this.grants.ask(this.origin, this.router, shape, (error) => this.wire.abort(error));
      }
    } catch {
      answer = { reason: REFUSAL.shape };
    }
    if ('reason' in answer) {
      this.refuse(answer, shape);
      return;
    }
    this.tab = answer;
    this.router.counters.tallies.sessions++;
    this.shape = shape;
    this.sendControl(encodeFrame(FRAME.welcome, 0, Buffer.of(this.wire.canHandOver ? PACED_OFF_LOOP : 0)));
    this.startSending(shape, 'down');
    this.expectCells(shape?.up);
  }

  /** The refusal is a cell like any other. The client closes when it has read it. */
  private refuse(refusal: Refusal, shape: Shape | undefined): void {
    this.isRefused = true;
    this.sendControl(encodeFrame(FRAME.refuse, 0, encodeRefusal(refusal)));
    writeCell(this.wire, this.outbox, (shape?.down.sizes ?? PACED_SIZES)[0] as number);
  }

  private open(id: number, body: Buffer): void {
    if (id <= this.lastStreamId) throw broken('used an id again');
    this.lastStreamId = id;
    this.idleMs = 0;
    const target = addressIn(body).value;
    if (this.streamCount >= MAX_STREAMS) {
      this.sendControl(encodeFrame(FRAME.reset, id, encodeReason(new NetError('EBLOCKED', 'too many streams'))));
      return;
    }
    const stream = this.addStream(id);
    forward(stream, { ...this.origin, target }, this.router).catch((error) => stream.abort(asError(error)));
  }

  private pass(id: number, body: Buffer): void {
    const { value: target, end } = addressIn(body);
    const { router, associations } = this;
    const name = associations.get(id) ?? `session ${this.serial} ${id}`;
    let mapping = router.findMapping(name);
    if (!mapping) {
      mapping = router.openMapping(name, this.origin, { reply: (bytes, from) => this.sendDatagram(id, from, bytes) });
      associations.set(id, name);
    }
    mapping?.send(body.subarray(end), target);
  }

  private endAssociation(id: number): void {
    const name = this.associations.get(id);
    this.associations.delete(id);
    if (name !== undefined) this.router.findMapping(name)?.close();
  }
}
