// What stands between a client and its way out. Without limits it is two small objects and two counts for each read.
import { type Chain, Link } from '../../base/chain.ts';
import { NetError } from '../../net/errors.ts';
import type { Flow } from '../../net/inbound.ts';
import type { PacketConn, Peer } from '../../net/packets.ts';
import type { Stream } from '../../net/stream.ts';
import { type Member, Seat, type Subject } from './subject.ts';
import type { Throttle } from './throttle.ts';
import { ThrottledPackets, ThrottledStream } from './throttled.ts';
import { type Direction, DOWN, UP } from './usage.ts';

const NO_SEATS: readonly Seat[] = [];
/** What crosses a limit still passes, so a larger read is counted in parts. */
const MOST_OVER_BYTES = 256 * 1024;

export const overLimit = (): NetError => new NetError('EBLOCKED', 'a limit refuses this client');

export interface Metered {
  readonly isHolding: boolean;
  setThrottles(up: Throttle[], down: Throttle[]): void;
  abort(error: Error): void;
}

/** What a server's connection was made for, so that later rules can judge it. */
export interface Dial {
  readonly flow: Flow;
  /** The stream to the target, unless a proxy stands between. */
  readonly direct: Stream | undefined;
}

/** Its chain holds every live one, in the order of last activity. */
export class Meter extends Link implements Member {
  readonly inbound: Subject;
  readonly key: Subject | undefined;
  readonly host: string;
  dial: Dial | undefined;
  private conn: Metered | undefined;
  private seats = NO_SEATS;

  constructor(inbound: Subject, key: Subject | undefined, host: string) {
    super();
    this.inbound = inbound;
    this.key = key;
    this.host = host;
  }

  get isHolding(): boolean {
    return this.conn?.isHolding ?? false;
  }

  get isLimited(): boolean {
    return this.seats.length > 0;
  }

  start(conn: Metered, live: Chain<Meter>): void {
    this.conn = conn;
    live.push(this);
  }

  /** Puts it under the limits of `subjects`, and no others. */
  seat(subjects: readonly Subject[]): void {
    if (subjects.length === 0 && this.seats.length === 0) return;
    this.unseat();
    this.seats = subjects.map((subject) => new Seat(subject, this));
    const isStream = this.conn instanceof MeteredStream;
    for (const seat of this.seats) seat.subject.touch(seat, isStream ? seat.subject.streams : seat.subject.mappings);
    this.updateThrottles();
  }

  updateThrottles(): void {
    const of = (direction: Direction): Throttle[] =>
      this.seats.flatMap(({ subject }) => subject.throttle(direction) ?? []);
    this.conn?.setThrottles(of(UP), of(DOWN));
  }

  /**
   * Asked before bytes pass, since an address that was idle for long may have lost its place, and other workers draw on
   * the same data. If true, `count` or `refund` follows.
   */
  mayPass(direction: Direction, length: number): boolean {
    if (!this.chain) return false;
    for (const { subject } of this.seats) {
      const { account, cutOffAt } = subject;
      if (
        subject.noteAddress(this.host) &&
        (cutOffAt === Infinity || account.claim(direction, BigInt(length), cutOffAt))
      )
        continue;
      this.refund(direction, length, subject);
      subject.checkData();
      this.end();
      return false;
    }
    return true;
  }

  /** Gives back what `mayPass` has claimed, of the subjects before `refuser`. */
  refund(direction: Direction, length: number, refuser?: Subject): void {
    for (const { subject } of this.seats) {
      if (subject === refuser) return;
      if (subject.cutOffAt < Infinity) subject.account.add(direction, BigInt(-length));
    }
  }

  /** Told after bytes have passed, which may have closed the connection. */
  count(direction: Direction, length: number): void {
    const bytes = BigInt(length);
    if (!this.hasClaimed(this.inbound)) this.inbound.account.add(direction, bytes);
    if (this.key && !this.hasClaimed(this.key)) this.key.account.add(direction, bytes);
    if (this.next) this.chain?.push(this);
    for (const seat of this.seats) {
      const { subject } = seat;
      if (subject.kind === 'source' && subject.cutOffAt === Infinity) subject.account.add(direction, bytes);
      subject.touch(seat, seat.chain);
      subject.checkData();
    }
  }

  end(): void {
    if (this.chain) this.conn?.abort(overLimit());
  }

  leave(): void {
    this.chain?.remove(this);
    this.unseat();
  }

  private hasClaimed(subject: Subject): boolean {
    if (subject.cutOffAt === Infinity) return false;
    for (const seat of this.seats) if (seat.subject === subject) return true;
    return false;
  }

  private unseat(): void {
    for (const seat of this.seats) seat.subject.unseat(seat);
  }
}

export class MeteredStream extends ThrottledStream {
  private readonly meter: Meter;

  constructor(inner: Stream, meter: Meter) {
    super(inner);
    this.meter = meter;
  }

  override onData(bytes: Buffer): void {
    if (bytes.length <= MOST_OVER_BYTES || !this.meter.isLimited) super.onData(bytes);
    else {
      super.onData(bytes.subarray(0, MOST_OVER_BYTES));
      if (!this.closed) this.onData(bytes.subarray(MOST_OVER_BYTES));
    }
  }

  protected override send(bytes: Buffer): boolean {
    if (bytes.length <= MOST_OVER_BYTES || !this.meter.isLimited) return super.send(bytes);
    super.send(bytes.subarray(0, MOST_OVER_BYTES));
    return !this.closed && this.send(bytes.subarray(MOST_OVER_BYTES));
  }

  protected override passUp(bytes: Buffer): void {
    if (!this.meter.mayPass(UP, bytes.length)) return;
    super.passUp(bytes);
    this.meter.count(UP, bytes.length);
  }

  protected override passDown(bytes: Buffer): void {
    if (!this.meter.mayPass(DOWN, bytes.length)) return;
    super.passDown(bytes);
    this.meter.count(DOWN, bytes.length);
  }

  protected override release(error: Error | undefined): void {
    this.meter.leave();
    super.release(error);
  }
}

export class MeteredPackets extends ThrottledPackets {
  private readonly meter: Meter;

  constructor(inner: PacketConn, meter: Meter, onDroppedReply: () => void) {
    super(inner, onDroppedReply);
    this.meter = meter;
  }

  override close(): void {
    this.meter.leave();
    super.close();
  }

  protected override passUp(bytes: Buffer, to: Peer): boolean {
    if (!this.meter.mayPass(UP, bytes.length)) return false;
    const isSent = super.passUp(bytes, to);
    if (isSent) this.meter.count(UP, bytes.length);
    else this.meter.refund(UP, bytes.length);
    return isSent;
  }

  protected override passDown(bytes: Buffer, from: Peer): void {
    if (!this.meter.mayPass(DOWN, bytes.length)) return;
    super.passDown(bytes, from);
    this.meter.count(DOWN, bytes.length);
  }
}
