// Carries usage from the relay to the store. While the store fails, it keeps one row for each key and day.
import { messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { type DailyUsage, dayOf } from '../model.ts';
import type { Store, UsageBatch } from '../store/store.ts';
import type { Relay } from './relay.ts';

/** The usage that a store may lack. */
export interface Books {
  /** Of the last batch. Absent until the store has been asked. */
  readonly sequence?: number;
  readonly batches: readonly UsageBatch[];
  readonly waiting: readonly DailyUsage[];
}

export interface Journal {
  read(): Promise<Books | undefined>;
  /** Never rejects. */
  write(books: Books): Promise<unknown>;
}

function bytesByKey(rows: Iterable<DailyUsage>, bytes = new Map<string, number>()): Map<string, number> {
  for (const { keyId, up, down } of rows) bytes.set(keyId, (bytes.get(keyId) ?? 0) + up + down);
  return bytes;
}

export class Bookkeeper {
  private readonly relay: Relay;
  private readonly store: Store;
  private readonly node: string;
  private readonly log: Log;
  private journal: Journal | undefined;
  private sequence: number | undefined;
  private readonly waiting = new Map<string, DailyUsage>();
  /**
   * Each may have gone through, so it is only ever sent again as it is. There is one for a write that has failed, and
   * one more for each restart since.
   */
  private batches: UsageBatch[] = [];
  private isFailing = false;

  constructor(relay: Relay, store: Store, node: string, log: Log) {
    this.relay = relay;
    this.store = store;
    this.node = node;
    this.log = log;
  }

  /** Goes on from what `journal` holds. All that was held before stays in the journal of before. */
  async open(journal: Journal): Promise<void> {
    const { sequence, batches = [], waiting = [] } = (await journal.read()) ?? {};
    if (this.journal) await this.collect();
    this.journal = journal;
    this.sequence = sequence;
    this.batches = [...batches];
    this.waiting.clear();
    for (const row of waiting) this.add(row);
    // If the journal is out of date, as after a full disk, these went with the next batch. Its number keeps them out.
    this.seal();
  }

  /** The bytes by key that the relay has handed out and the store may lack. */
  unsaved(): Map<string, number> {
    const bytes = bytesByKey(this.waiting.values());
    for (const { rows } of this.batches) bytesByKey(rows, bytes);
    return bytes;
  }

  /** Learns where the store's numbering stands. Call it before the first `flush`. */
  async join(): Promise<void> {
    this.sequence = Math.max(this.sequence ?? 0, await this.store.usageSequence(this.node));
  }

  /** Takes the relay's usage as far as the journal. One call at a time, of this and `flush`. */
  async collect(): Promise<void> {
    await this.take();
    await this.write();
  }

  /** Returns the bytes by key that have reached the store, and whether that was late. */
  async flush(): Promise<{ saved: Map<string, number>; isLate: boolean }> {
    await this.take();
    const [saved, isLate] = [new Map<string, number>(), this.isFailing];
    try {
      // What waits behind older batches is numbered only once the store has taken those.
      if (this.batches.length > 0) await this.send(saved);
      this.seal();
      await this.send(saved);
      if (isLate) this.log.info('usage is being saved again');
      this.isFailing = false;
    } catch (error) {
      const where = this.journal ? 'in the data folder' : 'in memory';
      if (!isLate) this.log.error(`cannot save usage, so it is kept ${where}`, { cause: messageOf(error) });
      this.isFailing = true;
    }
    return { saved, isLate };
  }

  /** A batch is on disk before the store can have it, so that after a crash it goes again under the same number. */
  private async send(saved: Map<string, number>): Promise<void> {
    await this.write();
    for (const batch of [...this.batches]) {
      await this.store.addUsage(batch);
      this.batches.shift();
      bytesByKey(batch.rows, saved);
    }
  }

  private async take(): Promise<void> {
    const day = dayOf(Date.now());
    for (const [keyId, { up, down }] of await this.relay.takeUsage()) this.add({ keyId, day, up, down });
  }

  private add({ keyId, day, up, down }: DailyUsage): void {
    const row = this.waiting.get(`${day} ${keyId}`);
    this.waiting.set(`${day} ${keyId}`, { keyId, day, up: up + (row?.up ?? 0), down: down + (row?.down ?? 0) });
  }

  private seal(): void {
    if (this.waiting.size === 0 || this.sequence === undefined) return;
    this.batches.push({ node: this.node, sequence: ++this.sequence, rows: [...this.waiting.values()] });
    this.waiting.clear();
  }

  private async write(): Promise<void> {
    await this.journal?.write({ sequence: this.sequence, batches: this.batches, waiting: [...this.waiting.values()] });
  }
}
