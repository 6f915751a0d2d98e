// Bytes up and down, in shared memory that is changed with atomics, so that threads can count together.
import { BoundedMap } from '../../base/bounded-map.ts';

export const KINDS = ['key', 'inbound', 'source'] as const;
export type Kind = (typeof KINDS)[number];

/** From the client. Also the place of the count within an account. */
export const UP = 0;
export const DOWN = 1;
export type Direction = typeof UP | typeof DOWN;

const ACCOUNTS_IN_A_PAGE = 256;
/** Of each kind. Beyond this, the account that left the config longest ago is forgotten. */
const MOST_ABSENT = 100_000;

export interface Traffic {
  readonly up: number;
  readonly down: number;
}

/** Payload bytes since the start, or since the first use for whoever has had a `data` limit. */
export interface Usage {
  /** Zeros for a name that was never seen. */
  of(kind: Kind, name: string): Traffic;
  /** With those that have left the config. */
  all(kind: Kind): Map<string, Traffic>;
}

export class Account {
  /** Whether it is kept on disk. */
  isSaved = false;
  /** Called whenever it grows. */
  onGrowth: (() => void) | undefined = undefined;
  private readonly page: BigUint64Array;
  private readonly at: number;

  constructor(page: BigUint64Array, at: number) {
    this.page = page;
    this.at = at;
  }

  get total(): number {
    return this.count(UP) + this.count(DOWN);
  }

  get traffic(): Traffic {
    return { up: this.count(UP), down: this.count(DOWN) };
  }

  add(direction: Direction, bytes: bigint): void {
    Atomics.add(this.page, this.at + direction, bytes);
    this.onGrowth?.();
  }

  private count(direction: Direction): number {
    return Number(Atomics.load(this.page, this.at + direction));
  }
}

interface Mark {
  readonly account: Account;
  taken: Traffic;
  isDropped: boolean;
}

/** Hands out what some accounts have gained, without looking at those that have gained nothing. */
export class Gains {
  private readonly marks = new Map<string, Mark>();
  private readonly due = new Map<string, Mark>();

  /** Returns the account's total as of the last `take`. */
  follow(name: string, account: Account): number {
    let mark = this.marks.get(name);
    if (mark?.account !== account) {
      mark = { account, taken: account.traffic, isDropped: false };
      this.marks.set(name, mark);
      this.awaitGrowth(name, mark);
    }
    mark.isDropped = false;
    return mark.taken.up + mark.taken.down;
  }

  /** The next `take` still has its last bytes. */
  drop(name: string): void {
    const mark = this.marks.get(name);
    if (!mark) return;
    mark.isDropped = true;
    this.due.set(name, mark);
  }

  take(): Map<string, Traffic> {
    const gains = new Map<string, Traffic>();
    for (const [name, mark] of this.due) {
      const { account, taken } = mark;
      mark.taken = account.traffic;
      const gain = { up: mark.taken.up - taken.up, down: mark.taken.down - taken.down };
      if (gain.up + gain.down > 0) gains.set(name, gain);
      account.onGrowth = undefined;
      if (mark.isDropped) this.marks.delete(name);
      else this.awaitGrowth(name, mark);
    }
    this.due.clear();
    return gains;
  }

  private awaitGrowth(name: string, mark: Mark): void {
    mark.account.onGrowth = () => {
      mark.account.onGrowth = undefined;
      this.due.set(name, mark);
    };
  }
}

const shelf = () => ({ present: new Map<string, Account>(), absent: new BoundedMap<string, Account>(MOST_ABSENT) });

export class Ledger implements Usage {
  private readonly shelves = { key: shelf(), inbound: shelf(), source: shelf() };
  private page: BigUint64Array = new BigUint64Array(0);
  private used = 0;

  /** The account of that name, as it was left, or else a new one. */
  open(kind: Kind, name: string): Account {
    const { present, absent } = this.shelves[kind];
    const account = this.find(kind, name) ?? this.allocate();
    absent.delete(name);
    present.set(name, account);
    return account;
  }

  /** Puts aside the accounts whose names are not `inUse`. */
  keepOpen(kind: Kind, inUse: { has(name: string): boolean }): void {
    for (const name of this.shelves[kind].present.keys()) if (!inUse.has(name)) this.putAside(kind, name);
  }

  putAside(kind: Kind, name: string): void {
    const { present, absent } = this.shelves[kind];
    const account = present.get(name);
    present.delete(name);
    if (account) absent.set(name, account);
  }

  *accounts(kind: Kind): Iterable<[string, Account]> {
    yield* this.shelves[kind].absent;
    yield* this.shelves[kind].present;
  }

  of(kind: Kind, name: string): Traffic {
    return this.find(kind, name)?.traffic ?? { up: 0, down: 0 };
  }

  all(kind: Kind): Map<string, Traffic> {
    return new Map(Array.from(this.accounts(kind), ([name, { traffic }]) => [name, traffic]));
  }

  private find(kind: Kind, name: string): Account | undefined {
    return this.shelves[kind].present.get(name) ?? this.shelves[kind].absent.get(name);
  }

  private allocate(): Account {
    if (this.used === this.page.length) {
      this.page = new BigUint64Array(new SharedArrayBuffer(2 * ACCOUNTS_IN_A_PAGE * BigUint64Array.BYTES_PER_ELEMENT));
      this.used = 0;
    }
    this.used += 2;
    return new Account(this.page, this.used - 2);
  }
}
