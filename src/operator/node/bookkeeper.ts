// Carries usage from the relay to the store. While the store fails, it keeps one row for each key and day.
import { messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { type DailyUsage, dayOf } from '../model.ts';
import type { Store, UsageBatch } from '../store/store.ts';
import type { Relay } from './relay.ts';

export class Bookkeeper {
  private readonly relay: Relay;
  private readonly store: Store;
  private readonly node: string;
  private readonly log: Log;
  private sequence: number;
  private readonly waiting = new Map<string, DailyUsage>();
  /** Its write has failed, and may have gone through all the same, so it is only ever sent again as it is. */
  private doubtful: UsageBatch | undefined;

  constructor(relay: Relay, store: Store, node: string, sequence: number, log: Log) {
    this.relay = relay;
    this.store = store;
    this.node = node;
    this.sequence = sequence;
    this.log = log;
  }

  /** The bytes by key that the relay has handed out and the store may lack. */
  unsaved(): Map<string, number> {
    const bytes = new Map<string, number>();
    for (const { keyId, up, down } of [...(this.doubtful?.rows ?? []), ...this.waiting.values()]) {
      bytes.set(keyId, (bytes.get(keyId) ?? 0) + up + down);
    }
    return bytes;
  }

  /** One call at a time. Returns the keys whose usage has reached the store late. */
  async flush(): Promise<string[]> {
    const day = dayOf(Date.now());
    for (const [keyId, { up, down }] of await this.relay.takeUsage()) {
      const row = this.waiting.get(`${day} ${keyId}`);
      this.waiting.set(`${day} ${keyId}`, { keyId, day, up: up + (row?.up ?? 0), down: down + (row?.down ?? 0) });
    }
    const wasFailing = this.doubtful !== undefined;
    const late = wasFailing ? [...this.unsaved().keys()] : [];
    try {
      if (this.doubtful) await this.send(this.doubtful);
      const rows = [...this.waiting.values()];
      this.waiting.clear();
      if (rows.length > 0) await this.send({ node: this.node, sequence: ++this.sequence, rows });
    } catch (error) {
      if (!wasFailing) this.log.error('cannot save usage, so it is kept in memory', { cause: messageOf(error) });
      return [];
    }
    if (wasFailing) this.log.info('usage is being saved again');
    return late;
  }

  private async send(batch: UsageBatch): Promise<void> {
    this.doubtful = batch;
    await this.store.addUsage(batch);
    this.doubtful = undefined;
  }
}
