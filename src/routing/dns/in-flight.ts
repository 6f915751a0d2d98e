import { Cancellation } from '../../net/cancellation.ts';
import { NetError } from '../../net/errors.ts';

const GRACE_MS = 2000;

/** So that a reload fails no query that is about to be answered. */
export function closeSoon(isBusy: boolean, close: () => void): void {
  if (isBusy) setTimeout(close, GRACE_MS).unref();
  else close();
}

interface Query<T> {
  readonly key: string;
  readonly result: Promise<T>;
  readonly cancellation: Cancellation;
  /** Whose share it counts against. */
  asker: string;
}

/**
 * The queries under way, one for each key. A new one never waits: when the table is full, the asker with the most
 * loses their oldest, which is also their slowest.
 */
export class InFlight<T> {
  private readonly capacity: number;
  private readonly byKey = new Map<string, Query<T>>();
  private readonly byAsker = new Map<string, Set<Query<T>>>();

  constructor(capacity: number) {
    this.capacity = capacity;
  }

  get isBusy(): boolean {
    return this.byKey.size > 0;
  }

  /** Joins the query for `key`, or starts it. */
  share(key: string, asker: string, start: (cancellation: Cancellation) => Promise<T>): Promise<T> {
    const running = this.byKey.get(key);
    if (running) {
      // Otherwise a heavy asker could get others' queries dropped, by being first to ask for their names.
      if (this.loadOf(asker) + 1 < this.loadOf(running.asker)) {
        this.remove(running);
        running.asker = asker;
        this.add(running);
      }
      return running.result;
    }
    if (this.byKey.size >= this.capacity) this.makeRoom();
    const cancellation = new Cancellation();
    const query: Query<T> = { key, asker, cancellation, result: start(cancellation).finally(() => this.remove(query)) };
    this.add(query);
    return query.result;
  }

  cancelAll(reason: Error): void {
    for (const query of this.byKey.values()) query.cancellation.cancel(reason);
  }

  private loadOf(asker: string): number {
    return this.byAsker.get(asker)?.size ?? 0;
  }

  private makeRoom(): void {
    let most = new Set<Query<T>>();
    for (const queries of this.byAsker.values()) if (queries.size > most.size) most = queries;
    const [oldest] = most;
    if (!oldest) return;
    this.remove(oldest);
    oldest.cancellation.cancel(new NetError('EBLOCKED', 'too many names are being resolved at once'));
  }

  private add(query: Query<T>): void {
    this.byKey.set(query.key, query);
    this.byAsker.set(query.asker, (this.byAsker.get(query.asker) ?? new Set<Query<T>>()).add(query));
  }

  private remove(query: Query<T>): void {
    if (this.byKey.get(query.key) !== query) return;
    this.byKey.delete(query.key);
    this.byAsker.get(query.asker)?.delete(query);
    if (this.loadOf(query.asker) === 0) this.byAsker.delete(query.asker);
  }
}
