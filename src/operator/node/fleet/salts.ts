// The salts of connections that any node has taken, so that a first flight cannot be replayed at another.
// Nodes tell each other keyed fingerprints, never salts: position(i32 LE) ‖ fingerprint(i32 LE), many in base64.
import { createHmac } from 'node:crypto';
import { join } from 'node:path';
import type { Log } from '../../../base/log.ts';
import { throttled } from '../../../base/throttle.ts';
import { FILTER_KEY_BYTES } from '../../../crypto/salt-filter.ts';
import { SaltJournal } from '../../../crypto/salt-journal.ts';
import { type FleetSalts, HISTORY_SALTS } from '../../../protocols/shadowsocks/replays.ts';
import type { Store } from '../../store/store.ts';
import { hear, MAX_TEXT_BYTES, tell } from './gossip.ts';

const WORDS_IN_A_MESSAGE = 2 * Math.floor((MAX_TEXT_BYTES * 3) / 4 / 8 - 1);
/** While the database is down or slow. The oldest give way. */
const MAX_UNTOLD_WORDS = 2 * 65_536;
const RETRY_MS = 1000;

export class SaltExchange {
  /** For the engine. */
  readonly salts: FleetSalts;
  private readonly journal: SaltJournal;
  private readonly store: Store;
  private readonly warn: Log['warn'];
  private readonly unhear: () => void;
  private untold: number[] = [];
  private telling: Promise<void> | undefined;
  private retry: NodeJS.Timeout | undefined;
  private hasFailed = false;

  static async open(store: Store, folder: string, log: Log): Promise<SaltExchange> {
    const { hashKey } = await store.settings();
    const key = createHmac('sha256', hashKey).update('salts of the fleet').digest().subarray(0, FILTER_KEY_BYTES);
    return new SaltExchange(
      await SaltJournal.open(join(folder, 'fleet-replay-history'), HISTORY_SALTS, log, key),
      store,
      log,
    );
  }

  private constructor(journal: SaltJournal, store: Store, log: Log) {
    this.salts = { key: Uint8Array.from(journal.filter.key), memory: journal.filter.memory };
    this.journal = journal;
    this.store = store;
    this.warn = throttled(log.warn);
    journal.onCollected = (words) => this.queue(words);
    journal.watchOtherThreads();
    this.unhear = hear(store, 'salts', (text) => {
      const bytes = Buffer.from(text, 'base64');
      journal.learn(Array.from({ length: 2 * (bytes.length >> 3) }, (_, at) => bytes.readInt32LE(4 * at)));
    });
  }

  async close(): Promise<void> {
    this.unhear();
    await this.journal.close();
    await this.telling;
    clearTimeout(this.retry);
  }

  private queue(words: Int32Array): void {
    for (const word of words) this.untold.push(word);
    const excess = this.untold.length - MAX_UNTOLD_WORDS;
    if (excess > 0) {
      this.untold.splice(0, excess);
      this.warn('the other nodes will not learn of some connections, so those could be replayed there');
    }
    if (!this.retry) this.begin();
  }

  private begin(): void {
    this.retry = undefined;
    this.telling ??= this.tellAll().finally(() => {
      this.telling = undefined;
    });
  }

  private async tellAll(): Promise<void> {
    while (this.untold.length > 0) {
      const words = this.untold.splice(0, WORDS_IN_A_MESSAGE);
      const bytes = Buffer.alloc(4 * words.length);
      for (const [at, word] of words.entries()) bytes.writeInt32LE(word, 4 * at);
      const isTold = await tell(this.store, 'salts', bytes.toString('base64')).then(
        () => true,
        () => false,
      );
      // The first to get through after a failure goes again, when the other nodes have had time to listen anew.
      const repeats = !isTold || this.hasFailed;
      this.hasFailed = !isTold;
      if (!repeats) continue;
      this.untold.unshift(...words);
      this.retry = setTimeout(() => this.begin(), RETRY_MS).unref();
      return;
    }
  }
}
