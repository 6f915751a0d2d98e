// Whatever can have limits: a key, an inbound or a range of clients.
import { Chain, Link } from '../../base/chain.ts';
import type { Context } from '../../base/context.ts';
import { parseRate, parseSize } from '../../base/units.ts';
import { NetworkSet, parseNetwork } from '../../net/cidr.ts';
import type { LimitOptions } from '../../net/fields.ts';
import type { Tab } from '../../net/inbound.ts';
import { AddressLimit } from './addresses.ts';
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

  constructor(subject: Subject, member: Member) {
    super();
    this.subject = subject;
    this.member = member;
  }
}

export type Reporting = Pick<Context, 'log' | 'counters'> & { onCapped?(name: string): void };

/** Once its account holds `cap` bytes, nothing passes, whatever the speed. */
export type Limits = LimitOptions & { readonly cap?: number };

export const networkSet = (networks: readonly string[]): NetworkSet => new NetworkSet(networks.map(parseNetwork));

/** The same throttle for the same rate, so that a reload grants no burst. */
function throttleFor(speed: string | undefined, old: Throttle | undefined): Throttle | undefined {
  if (speed === undefined) return undefined;
  return old?.rate === parseRate(speed) ? old : new Throttle(parseRate(speed));
}

export class Subject {
  readonly kind: Kind;
  readonly name: string;
  readonly account: Account;
  /** Without limits it seats nobody, and only its account is used. */
  isLimited = false;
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
    this.throttles = [throttleFor(up, this.throttles[0]), throttleFor(down, this.throttles[1])];
    this.data = data === undefined ? undefined : parseSize(data);
    this.isSpent = this.account.total >= (this.data ?? Infinity);
    this.account.isSaved ||= data !== undefined;
    this.cap = cap;
    this.isCapped = this.account.total >= cap;
    this.connections = connections ?? Infinity;
    this.addresses = addresses && (this.addresses ?? new AddressLimit());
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
    return !this.isCutOff && !this.addresses?.isLocked && this.listsAllow(host);
  }

  /** False if `host` is one too many. That may start a lock-out. */
  noteAddress(host: string): boolean {
    if (!this.addresses || this.addresses.use(host)) return true;
    if (this.addresses.lock()) {
      this.reporting.counters.add('limits.lockedOut');
      this.reporting.log.warn('locked out for too many client addresses', { [this.kind]: this.name });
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
    this.reporting.counters.add('limits.dataUsedUp');
    this.reporting.log.info('the data limit is reached', {
      [this.kind]: this.name,
      now: isCutOff ? 'refused' : 'throttled',
    });
    for (const member of this.members()) {
      if (isCutOff) member.end();
      else member.updateThrottles();
    }
    if (this.isCapped) this.reporting.onCapped?.(this.name);
  }

  evict(): void {
    for (let seat = this.streams.first; seat && this.streams.size > this.connections; seat = this.streams.first) {
      this.reporting.counters.add('tcp.evicted');
      this.reporting.counters.add('limits.evicted');
      this.streams.remove(seat);
      seat.member.end();
    }
  }

  private get isCutOff(): boolean {
    return this.isCapped || (this.isSpent && !this.throttles[0] && !this.throttles[1]);
  }

  private members(): Member[] {
    return [...this.mappings.items(), ...this.streams.items()].map(({ member }) => member);
  }
}
