// One budget for all that a server's multiplexed streams hold for slow readers. Each stream's window is bounded, but
// windows times streams times connections is more than a machine has, and credit cannot be taken back.
import { totalmem } from 'node:os';
import type { Duplex } from 'node:stream';
import { Chain, Link } from '../base/chain.ts';
import { NetError } from './errors.ts';
import type { Stream } from './stream.ts';

const LEAST_BUDGET_BYTES = 64 * 1024 * 1024;
const MOST_BUDGET_BYTES = 1024 * 1024 * 1024;
const SHARES_OF_MEMORY = 8;
/** What a Buffer in a Node stream's queue costs beside its bytes. A peer chooses how small they are. */
const PIECE_OVERHEAD_BYTES = 512;

/** The streams of one key that hold something, the one that has not moved for longest first. */
class Account extends Chain<Backlog> {
  bytes = 0;
  readonly key: string | undefined;

  constructor(key: string | undefined) {
    super();
    this.key = key;
  }
}

export class BacklogBudget {
  private readonly mostBytes: number;
  private readonly accounts = new Map<string | undefined, Account>();
  private bytes = 0;

  constructor(mostBytes: number) {
    this.mostBytes = mostBytes;
  }

  /** `hasMoved`: its reader has taken something. */
  record(backlog: Backlog, bytes: number, hasMoved: boolean): void {
    const { key } = backlog.debtor;
    const account = (backlog.chain as Account | undefined) ?? this.accounts.get(key) ?? this.open(key);
    this.bytes += bytes - backlog.bytes;
    account.bytes += bytes - backlog.bytes;
    backlog.bytes = bytes;
    if (bytes > 0) {
      if (hasMoved || !backlog.chain) account.push(backlog);
      return;
    }
    account.remove(backlog);
    if (account.size === 0) this.accounts.delete(account.key);
  }

  /** The key that holds most gives way, so that nobody can have another's streams reset by stalling their own. */
  enforce(): void {
    while (this.bytes > this.mostBytes) {
      const fullest = [...this.accounts.values()].reduce((most, each) => (each.bytes > most.bytes ? each : most));
      const stalest = fullest.first as Backlog;
      this.record(stalest, 0, false);
      stalest.shed();
    }
  }

  private open(key: string | undefined): Account {
    const account = new Account(key);
    this.accounts.set(key, account);
    return account;
  }
}

let threadBudget: BacklogBudget | undefined;

function budgetOfThread(): BacklogBudget {
  if (threadBudget) return threadBudget;
  const share = Math.min(totalmem(), process.constrainedMemory() || Infinity) / SHARES_OF_MEMORY;
  threadBudget = new BacklogBudget(Math.min(Math.max(share, LEAST_BUDGET_BYTES), MOST_BUDGET_BYTES));
  return threadBudget;
}

/** Who answers for a stream's backlog. */
export interface Debtor {
  readonly key: string | undefined;
  readonly counters: { add(event: string): void };
  /** In place of the thread's. */
  readonly budget?: BacklogBudget;
}

/** What one stream holds. The stream calls `shrinkTo(0)` when it closes. */
export class Backlog extends Link {
  bytes = 0;
  readonly debtor: Debtor;
  private readonly stream: Stream;
  private readonly budget: BacklogBudget;

  constructor(stream: Stream, debtor: Debtor) {
    super();
    this.stream = stream;
    this.debtor = debtor;
    this.budget = debtor.budget ?? budgetOfThread();
  }

  /** May abort any stream that has a backlog, this one too. */
  growTo(bytes: number): void {
    if (this.stream.closed || bytes === this.bytes) return;
    this.budget.record(this, bytes, false);
    this.budget.enforce();
  }

  /** Its reader has taken something. Aborts nothing. */
  shrinkTo(bytes: number): void {
    if (this.bytes > 0) this.budget.record(this, Math.min(bytes, this.bytes), true);
  }

  shed(): void {
    this.debtor.counters.add('mux.shed');
    this.stream.abort(new NetError('ECONNRESET', 'the server holds too much for streams that are not read'));
  }
}

/** For a stream whose queues are those of a library's paused `duplex`. It follows the reading side by itself. */
export class DuplexBacklog extends Backlog {
  private readonly duplex: Duplex;
  private pieces = 0;

  constructor(stream: Stream, debtor: Debtor, duplex: Duplex) {
    super(stream, debtor);
    this.duplex = duplex;
    const push = duplex.push.bind(duplex);
    duplex.push = (bytes: Buffer | null) => {
      if (bytes?.length) this.pieces++;
      const wantsMore = push(bytes);
      this.grow();
      return wantsMore;
    };
    duplex.on('data', () => {
      this.pieces = duplex.readableLength > 0 ? this.pieces - 1 : 0;
      this.shrink();
    });
  }

  private get heldBytes(): number {
    return this.duplex.readableLength + this.duplex.writableLength + this.pieces * PIECE_OVERHEAD_BYTES;
  }

  grow(): void {
    this.growTo(this.heldBytes);
  }

  shrink(): void {
    this.shrinkTo(this.heldBytes);
  }
}
