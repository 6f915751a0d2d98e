import { BoundedMap } from '../../base/bounded-map.ts';
import { parseDuration } from '../../base/units.ts';
import type { LimitOptions } from '../../net/fields.ts';
import { CELL_WORDS, type Cell } from './cell.ts';
import type { Account } from './usage.ts';

type Options = NonNullable<LimitOptions['addresses']>;

// The head, whose lock guards the places too. Times are `performance.now`, which is the same in every thread.
const PLACES = 1;
const LOCKED_AT = 2;
const LOCKED_UNTIL = 4;
// A place: when it was used ‖ one more than the length of the host, or 0 if it is vacant(1 byte) ‖ the host.
const USED_AT = 0;
const LENGTH_BYTE = 8;
const MOST_HOST_BYTES = 4 * CELL_WORDS - LENGTH_BYTE - 1;

const isVacant = ({ page, at }: Cell): boolean => page.bytes[4 * at + LENGTH_BYTE] === 0;

function vacate({ page, at }: Cell): void {
  page.bytes[4 * at + LENGTH_BYTE] = 0;
}

function holds({ page: { bytes }, at }: Cell, host: string): boolean {
  const start = 4 * at + LENGTH_BYTE;
  const length = Math.min(host.length, MOST_HOST_BYTES);
  if (bytes[start] !== length + 1) return false;
  for (let i = 0; i < length; i++) if (bytes[start + 1 + i] !== (host.charCodeAt(i) & 255)) return false;
  return true;
}

function occupy(place: Cell, host: string): void {
  const start = 4 * place.at + LENGTH_BYTE;
  const length = Math.min(host.length, MOST_HOST_BYTES);
  vacate(place);
  for (let i = 0; i < length; i++) place.page.bytes[start + 1 + i] = host.charCodeAt(i);
  place.page.bytes[start] = length + 1;
}

/** The client addresses that were used lately: `count` at most. */
export class AddressLimit {
  private readonly account: Account;
  private readonly head: Cell;
  private readonly opened: Cell[] = [];
  /** Where a host was last. Another may have its place by now. */
  private hints = new BoundedMap<string, Cell>(1);
  private count = 0;
  private periodMs = 0;
  private lockoutMs = 0;

  constructor(account: Account) {
    this.account = account;
    this.head = account.part('addresses');
  }

  get isLocked(): boolean {
    return performance.now() < this.head.float(LOCKED_UNTIL);
  }

  /** Whether there is room for fewer addresses than before, as there is the first time. */
  configure({ count, period, lockout = '0s' }: Options): boolean {
    const { head } = this;
    const isTighter = this.count === 0 || count < this.count;
    if (count !== this.count) this.hints = new BoundedMap(count);
    this.count = count;
    this.periodMs = parseDuration(period);
    this.lockoutMs = parseDuration(lockout);
    const ticket = head.lock();
    if (this.isLocked) head.setFloat(LOCKED_UNTIL, head.float(LOCKED_AT) + this.lockoutMs);
    const taken = this.places().filter((place) => !isVacant(place));
    for (const place of taken.sort((a, b) => b.float(USED_AT) - a.float(USED_AT)).slice(count)) vacate(place);
    head.unlock(ticket);
    return isTighter;
  }

  /** Notes a use. False if `host` is one too many, and during a lock-out. */
  use(host: string): boolean {
    const now = performance.now();
    const hint = this.hints.get(host);
    const ticket = this.head.lock();
    let place: Cell | undefined;
    if (now >= this.head.float(LOCKED_UNTIL)) place = hint && holds(hint, host) ? hint : this.placeFor(host, now);
    place?.setFloat(USED_AT, now);
    this.head.unlock(ticket);
    if (place && place !== hint) this.hints.set(host, place);
    return place !== undefined;
  }

  /** Whether there is a lock-out to start. The count begins anew after it. */
  lock(): boolean {
    return this.lockoutMs > 0 && this.startAnew(this.lockoutMs);
  }

  /** For a limit that is lifted. */
  forget(): void {
    this.head.setFloat(LOCKED_UNTIL, 0);
    this.startAnew(0);
  }

  private startAnew(afterMs: number): boolean {
    const ticket = this.head.lock();
    const starts = !this.isLocked;
    if (starts) {
      const now = performance.now();
      this.head.setFloat(LOCKED_AT, now);
      this.head.setFloat(LOCKED_UNTIL, afterMs > 0 ? now + afterMs : 0);
      for (const place of this.places()) vacate(place);
    }
    this.head.unlock(ticket);
    return starts;
  }

  private placeFor(host: string, now: number): Cell | undefined {
    let vacant: Cell | undefined;
    let expired: Cell | undefined;
    let taken = 0;
    for (const place of this.places()) {
      if (holds(place, host)) return place;
      if (isVacant(place)) vacant = place;
      else if (now - place.float(USED_AT) >= this.periodMs) expired = place;
      else taken++;
    }
    if (taken >= this.count) return undefined;
    if (!expired && !vacant) this.head.setWord(PLACES, this.opened.length + 1);
    // An expired one first: its host would otherwise come back beyond the count.
    const place = expired ?? vacant ?? (this.places().at(-1) as Cell);
    occupy(place, host);
    return place;
  }

  private places(): readonly Cell[] {
    const { opened } = this;
    while (opened.length < this.head.word(PLACES)) opened.push(this.account.part(`address ${opened.length}`));
    return opened;
  }
}
