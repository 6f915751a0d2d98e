// Bytes up and down, in cells that are changed with atomics, so that threads can count together.
import { type Cell, ownCell } from './cell.ts';
import type { Peers } from './peers.ts';

export const KINDS = ['key', 'inbound', 'source'] as const;
export type Kind = (typeof KINDS)[number];

/** From the client. Also the place of the count within an account. */
export const UP = 0;
export const DOWN = 1;
export type Direction = typeof UP | typeof DOWN;

// An account's cell.
const IS_FOLLOWED = 1;
const COUNTS = 2;
const TAKEN_UP = 6;
const TAKEN_DOWN = 8;
const ANNOUNCED = 10;
const CAP = 12;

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
  private readonly cell: Cell;
  private readonly page: BigUint64Array;
  private readonly at: number;
  private readonly shared: { peers: Peers; name: string; parts: Map<string, Cell> | undefined } | undefined;

  constructor(kind: Kind, name: string, peers: Peers | undefined) {
    this.shared = peers && { peers, name: JSON.stringify([kind, name]), parts: undefined };
    this.cell = this.shared?.peers.open(this.shared.name) ?? ownCell();
    this.page = this.cell.page.counts;
    this.at = (this.cell.at + COUNTS) / 2;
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

  /**
   * Adds `bytes` unless the total has reached `mark`. Threads take turns in each direction, so however many they are,
   * the mark is passed by one claim up and one down at most.
   */
  claim(direction: Direction, bytes: bigint, mark: number): boolean {
    const at = this.at + direction;
    for (;;) {
      const seen = Atomics.load(this.page, at);
      if (Number(seen) + this.count(direction === UP ? DOWN : UP) >= mark) return false;
      if (Atomics.compareExchange(this.page, at, seen, seen + bytes) === seen) break;
    }
    this.onGrowth?.();
    return true;
  }

  /** Other threads add to it, and call no `onGrowth` here. */
  get isShared(): boolean {
    return this.shared !== undefined;
  }

  get hasGained(): boolean {
    return this.total > this.taken;
  }

  /** What came before the first call counts as handed out. */
  follow(): void {
    const ticket = this.cell.lock();
    if (this.cell.word(IS_FOLLOWED) === 0) this.advance();
    this.cell.setWord(IS_FOLLOWED, 1);
    this.cell.unlock(ticket);
  }

  /**
   * The total at which `allowance` bytes have passed beyond those that `take` has handed out. The first worker decides
   * it, since the others hear of an allowance later, and one that replaces a dead one much later.
   */
  capFor(allowance: number): number {
    const ticket = this.cell.lock();
    if (!this.shared?.peers.worker) this.cell.setFloat(CAP, this.taken + allowance);
    const cap = this.cell.float(CAP);
    this.cell.unlock(ticket);
    return cap;
  }

  /** Hands out each byte once, to whichever thread asks first. */
  take(): Traffic {
    const ticket = this.cell.lock();
    const gain = this.advance();
    this.cell.unlock(ticket);
    return gain;
  }

  /** True for the first thread to say that the total has reached `mark`. */
  announce(mark: number): boolean {
    const ticket = this.cell.lock();
    const isFirst = this.cell.float(ANNOUNCED) !== mark;
    this.cell.setFloat(ANNOUNCED, mark);
    this.cell.unlock(ticket);
    return isFirst;
  }

  /** A further cell of the same key, inbound or range. With peers, one name gives one cell in every thread. */
  part(part: string): Cell {
    const { shared } = this;
    if (!shared) return ownCell();
    shared.parts ??= new Map();
    const cell = shared.parts.get(part) ?? shared.peers.open(shared.name + part);
    shared.parts.set(part, cell);
    return cell;
  }

  forget(): void {
    for (const cell of [this.cell, ...(this.shared?.parts?.values() ?? [])]) this.shared?.peers.drop(cell);
  }

  private get taken(): number {
    return this.cell.float(TAKEN_UP) + this.cell.float(TAKEN_DOWN);
  }

  private advance(): Traffic {
    return { up: this.advanceOne(UP, TAKEN_UP), down: this.advanceOne(DOWN, TAKEN_DOWN) };
  }

  /** A count steps back when a claim is refunded. */
  private advanceOne(direction: Direction, field: number): number {
    const gain = Math.max(0, this.count(direction) - this.cell.float(field));
    this.cell.setFloat(field, this.cell.float(field) + gain);
    return gain;
  }

  private count(direction: Direction): number {
    return Number(Atomics.load(this.page, this.at + direction));
  }
}

const shelf = () => ({ present: new Map<string, Account>(), absent: new Map<string, Account>() });

export class Ledger implements Usage {
  private readonly shelves = { key: shelf(), inbound: shelf(), source: shelf() };
  private readonly peers: Peers | undefined;

  constructor(peers?: Peers) {
    this.peers = peers;
  }

  /** The account of that name, as it was left, or else a new one. */
  open(kind: Kind, name: string): Account {
    const { present, absent } = this.shelves[kind];
    const account = this.find(kind, name) ?? new Account(kind, name, this.peers);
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
    for (const [oldest, forgotten] of absent) {
      if (absent.size <= MOST_ABSENT) break;
      forgotten.forget();
      absent.delete(oldest);
    }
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
}
