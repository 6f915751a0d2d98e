// The connections under one limit, over all workers. Each says how many it has, and since when its most silent one has
// been silent. Whoever finds too many in all lays the debt on the workers with the most silent ones.
import type { Cell } from './cell.ts';
import type { Peers } from './peers.ts';
import type { Account } from './usage.ts';

// A cell for each worker. The lock of the first guards all.
const LIFE = 1;
const COUNT = 2;
const OWED = 3;
const SILENT_SINCE = 4;

export class Census {
  private readonly peers: Peers;
  private readonly cells: readonly Cell[];
  private readonly guard: Cell;
  private readonly own: Cell;

  constructor(account: Account, peers: Peers) {
    this.peers = peers;
    this.cells = Array.from({ length: peers.workers }, (_, worker) => account.part(`connections ${worker}`));
    this.guard = this.cells[0] as Cell;
    this.own = this.cells[peers.worker] as Cell;
  }

  /** How many connections this worker has to end. */
  get owed(): number {
    return Atomics.load(this.own.page.words, this.own.at + OWED);
  }

  /** A connection that has ended pays a debt, whatever ended it. */
  report(count: number, silentSince: number): void {
    const { own } = this;
    const life = this.peers.lifeOf(this.peers.worker);
    own.setFloat(SILENT_SINCE, silentSince);
    if (count === own.word(COUNT) && life === own.word(LIFE)) return;
    const ticket = this.guard.lock();
    const ended = Math.max(0, own.word(COUNT) - count);
    own.setWord(OWED, life === own.word(LIFE) ? Math.max(0, own.word(OWED) - ended) : 0);
    own.setWord(COUNT, count);
    own.setWord(LIFE, life);
    this.guard.unlock(ticket);
  }

  /** Whether it has laid a debt on another worker. */
  settle(most: number): boolean {
    let hasAsked = false;
    const ticket = this.guard.lock();
    for (let debtor = this.nextDebtor(most); debtor; debtor = this.nextDebtor(most)) {
      debtor.setWord(OWED, debtor.word(OWED) + 1);
      hasAsked ||= debtor !== this.own;
    }
    this.guard.unlock(ticket);
    return hasAsked;
  }

  private nextDebtor(most: number): Cell | undefined {
    let total = 0;
    let debtor: Cell | undefined;
    for (let worker = 0; worker < this.cells.length; worker++) {
      const cell = this.cells[worker] as Cell;
      const staying = cell.word(COUNT) - cell.word(OWED);
      if (staying <= 0 || cell.word(LIFE) !== this.peers.lifeOf(worker)) continue;
      total += staying;
      if (!debtor || cell.float(SILENT_SINCE) < debtor.float(SILENT_SINCE)) debtor = cell;
    }
    return total > most ? debtor : undefined;
  }
}
