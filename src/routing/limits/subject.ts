// Whatever can have limits: a key, an inbound or a range of clients.
import { Chain, Link } from '../../base/chain.ts';
import type { Context } from '../../base/context.ts';
import { parseRate, parseSize } from '../../base/units.ts';
import { NetworkSet, parseNetwork } from '../../net/cidr.ts';
import type { LimitOptions } from '../../net/fields.ts';
import type { Tab } from '../../net/inbound.ts';
import { AddressLimit } from './addresses.ts';
import { Census } from './census.ts';
import type { Peers } from './peers.ts';
import { Throttle } from './throttle.ts';
import type { Account, Direction, Kind } from './usage.ts';

/** A live connection or mapping, as its subjects know it. */
export interface Member {
  readonly host: string;
  /** Fetches its subjects' throttles anew. */
  updateThrottles(): void;
  end(): void;
}

/** A member's place with one subject that has limits. */
export class Seat extends Link {
  readonly subject: Subject;
  readonly member: Member;
  /** Kept up only where workers compare their connections. */
  activeAt = 0;

  constructor(subject: Subject, member: Member) {
    super();
    this.subject = subject;
    this.member = member;
  }
}

export type Reporting = Pick<Context, 'log' | 'counters'> & { readonly peers?: Peers; onCapped?(name: string): void };

/** Once its account holds `cap` bytes, nothing passes, whatever the speed. */
export type Limits = LimitOptions & { readonly cap?: number };

export const networkSet = (networks: readonly string[]): NetworkSet => new NetworkSet(networks.map(parseNetwork));

export class Subject {
  readonly kind: Kind;
  readonly name: string;
  readonly account: Account;
  /** Without limits it seats nobody, and only its account is used. */
  isLimited = false;
  /** The total from which nothing passes. Below Infinity, bytes are claimed before they pass, not counted after. */
  cutOffAt = Infinity;
  /** Both in the order of last activity. */
  readonly streams = new Chain<Seat>();
  readonly mappings = new Chain<Seat>();
  readonly tabs = new Set<Tab>();

  private readonly reporting: Reporting;
  private throttles: [up?: Throttle, down?: Throttle] = [];
  private data: number | undefined;
  /** `data` is used up. */
  private isSpent = false;
  private cap = Infinity;
  private isCapped = false;
  private connections = Infinity;
  private census: Census | undefined;
  private addresses: AddressLimit | undefined;
  private addressesTightened = false;
  private allowed: NetworkSet | undefined;
  private banned: NetworkSet | undefined;

  constructor(kind: Kind, name: string, account: Account, reporting: Reporting) {
    this.kind = kind;
    this.name = name;
    this.account = account;
    this.reporting = reporting;
  }

  /** Once its members are seated, `enforce` applies this to them. */
  configure(options: Limits | undefined): void {
    const { speed, data, cap = Infinity, connections, addresses, allow, ban } = options ?? {};
    const { up, down } = typeof speed === 'object' ? speed : { up: speed, down: speed };
    this.isLimited = options !== undefined;
    this.throttles = [this.throttleFor(up, 0), this.throttleFor(down, 1)];
    this.data = data === undefined ? undefined : parseSize(data);
    this.isSpent = this.account.total >= (this.data ?? Infinity);
    if (data !== undefined && !this.account.isSaved) this.tell('save');
    this.account.isSaved ||= data !== undefined;
    this.cap = cap;
    this.isCapped = this.account.total >= cap;
    this.cutOffAt = Math.min(cap, this.throttles.some(Boolean) ? Infinity : (this.data ?? Infinity));
    this.connections = connections ?? Infinity;
    const { peers } = this.reporting;
    if (connections === undefined) this.census?.report(0, 0);
    this.census = peers && connections !== undefined ? (this.census ?? new Census(this.account, peers)) : undefined;
    if (!addresses) this.addresses?.forget();
    this.addresses = addresses && (this.addresses ?? new AddressLimit(this.account));
    this.addressesTightened = Boolean(addresses && this.addresses?.configure(addresses));
    this.allowed = allow && networkSet(allow);
    this.banned = ban && networkSet(ban);
  }

  enforce(): void {
    for (const member of this.members().reverse()) {
      const { host } = member;
      // Addresses that a change makes too many are the operator's doing, and start no lock-out.
      if (!this.serves(host) || (this.addressesTightened && !this.addresses?.use(host))) member.end();
    }
    this.addressesTightened = false;
    this.evict();
  }

  throttle(direction: Direction): Throttle | undefined {
    return this.data === undefined || this.isSpent ? this.throttles[direction] : undefined;
  }

  listsAllow(host: string): boolean {
    return (this.allowed?.has(host) ?? true) && !this.banned?.has(host);
  }

  /** Has no effect, unlike `noteAddress`. */
  serves(host: string): boolean {
    if (this.cutOffAt < Infinity && this.account.total >= this.cutOffAt) return false;
    return !this.isCutOff && !this.addresses?.isLocked && this.listsAllow(host);
  }

  /** False if `host` is one too many. That may start a lock-out. */
  noteAddress(host: string): boolean {
    if (!this.addresses || this.addresses.use(host)) return true;
    if (this.addresses.lock()) {
      this.reporting.counters.add('limits.lockedOut');
      this.reporting.log.warn('locked out for too many client addresses', { [this.kind]: this.name });
      this.tell('look');
      for (const member of this.members()) member.end();
    }
    return false;
  }

  /** To be called after its account has grown. */
  checkData(): void {
    const mark = Math.min(this.isSpent ? Infinity : (this.data ?? Infinity), this.cap);
    if (mark === Infinity || this.isCapped || this.account.total < mark) return;
    this.isSpent = this.account.total >= (this.data ?? Infinity);
    this.isCapped = this.account.total >= this.cap;
    const { isCutOff } = this;
    if (this.account.announce(mark)) {
      this.reporting.counters.add('limits.dataUsedUp');
      this.reporting.log.info('the data limit is reached', {
        [this.kind]: this.name,
        now: isCutOff ? 'refused' : 'throttled',
      });
    }
    this.tell('look');
    for (const member of this.members()) {
      if (isCutOff) member.end();
      else member.updateThrottles();
    }
    if (this.isCapped) this.reporting.onCapped?.(this.name);
  }

  /** Makes `seat` the most recently active of `chain`, which is one of its two. */
  touch(seat: Seat, chain: Chain<Link> | undefined): void {
    if (seat.next || seat.chain !== chain) chain?.push(seat);
    if (!this.census || chain !== this.streams) return;
    seat.activeAt = performance.now();
    this.report();
  }

  unseat(seat: Seat): void {
    seat.chain?.remove(seat);
    this.report();
  }

  evict(): void {
    if (this.census?.settle(this.connections)) this.tell('look');
    for (let seat = this.streams.first; seat && this.hasTooMany; seat = this.streams.first) {
      this.reporting.counters.add('tcp.evicted');
      this.reporting.counters.add('limits.evicted');
      this.unseat(seat);
      seat.member.end();
    }
  }

  /** Does to the members here what another worker has found to be due. */
  catchUp(): void {
    this.checkData();
    if (this.addresses?.isLocked) for (const member of this.members()) member.end();
    this.evict();
  }

  private get hasTooMany(): boolean {
    return this.census ? this.census.owed > 0 : this.streams.size > this.connections;
  }

  private report(): void {
    this.census?.report(this.streams.size, this.streams.first?.activeAt ?? 0);
  }

  private tell(ask: 'look' | 'save'): void {
    this.reporting.peers?.tell({ ask, kind: this.kind, name: this.name });
  }

  /** The same throttle for the same rate, so that a reload grants no burst. */
  private throttleFor(speed: string | undefined, direction: Direction): Throttle | undefined {
    if (speed === undefined) return undefined;
    const old = this.throttles[direction];
    return old?.rate === parseRate(speed)
      ? old
      : new Throttle(parseRate(speed), this.account.part(`speed ${direction}`));
  }

  private get isCutOff(): boolean {
    return this.isCapped || (this.isSpent && !this.throttles[0] && !this.throttles[1]);
  }

  private members(): Member[] {
    return [...this.mappings.items(), ...this.streams.items()].map(({ member }) => member);
  }
}
