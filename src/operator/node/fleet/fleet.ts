// All that a node needs beyond the store when that is shared with other machines, and can be down.
import { join } from 'node:path';
import type { Log } from '../../../base/log.ts';
import type { Settings } from '../../model.ts';
import { type Store, Unreachable } from '../../store/store.ts';
import type { Bookkeeper, Books } from '../bookkeeper.ts';
import type { Roster } from '../roster.ts';
import { Copy } from './copy.ts';
import { hear, MAX_TEXT_BYTES, tell } from './gossip.ts';
import { digestOf, KeptFile } from './kept-file.ts';
import { Link } from './link.ts';
import { type OwnSettings, openOwnSettings } from './own.ts';
import { SaltExchange } from './salts.ts';

export interface FleetOptions {
  readonly folder: string;
  /** The database's URL. */
  readonly database: string;
  readonly log: Log;
  openStore(): Promise<Store>;
}

export class Fleet {
  readonly store: Store;
  readonly own: OwnSettings;
  private readonly options: FleetOptions;
  private readonly link: Link;
  private readonly copy: Copy;
  /** Whose journal is open. */
  private serverId: string | undefined;
  private joinedAfter: number | undefined;

  /** With the database down, it needs the copy of an earlier run. */
  static async open(options: FleetOptions): Promise<Fleet> {
    const { folder, database, log } = options;
    const [own, copy] = [await openOwnSettings(folder, log), new Copy(folder, database, log)];
    const link = new Link(options.openStore, log);
    try {
      await link.connect();
    } catch (error) {
      if (!(error instanceof Unreachable)) throw error;
      link.standIn = await copy.read();
      if (!link.standIn) throw new Error(`${error.message}, and ${folder} holds no copy of that database's keys`);
      link.lose(error);
    }
    return new Fleet(options, link, own, copy);
  }

  private constructor(options: FleetOptions, link: Link, own: OwnSettings, copy: Copy) {
    this.options = options;
    this.link = link;
    this.store = link.store;
    this.own = own;
    this.copy = copy;
  }

  get isDown(): boolean {
    return this.link.isDown;
  }

  /** Whether the database may have become another since `join`. */
  get isBehind(): boolean {
    return this.joinedAfter !== this.link.outages;
  }

  exchangeSalts(): Promise<SaltExchange> {
    return SaltExchange.open(this.store, this.options.folder, this.options.log);
  }

  isOutage(error: unknown): boolean {
    return error instanceof Unreachable;
  }

  /** Puts back what the last run knew of this same fleet. Returns whether there was a copy. */
  async restore(roster: Roster, books: Bookkeeper): Promise<boolean> {
    const known = this.link.standIn;
    await this.openJournal(books, roster.settings.serverId);
    if (!known || known.settings.serverId !== this.serverId) return false;
    roster.restore(known);
    return true;
  }

  /** Finds out whose database answers, before any usage goes to it. */
  async join(books: Bookkeeper): Promise<void> {
    const { outages } = this.link;
    const { serverId } = await this.link.settings();
    if (serverId !== this.serverId) {
      this.options.log.warn("the database is another fleet's now, so usage that is not saved is kept for the former");
      await this.openJournal(books, serverId);
    }
    await books.join();
    this.joinedAfter = outages;
  }

  /** A restore can make it another fleet's database with no outage. */
  expectSame({ serverId }: Settings): void {
    if (serverId === this.serverId) return;
    this.joinedAfter = undefined;
    throw new Error("the database holds another server's data now");
  }

  /** From now on, no question to the store is answered from the copy. */
  started(): void {
    this.link.standIn = undefined;
  }

  keep(roster: Roster): void {
    this.copy.offer(roster.version, () => roster.known());
  }

  save(roster: Roster): Promise<void> {
    return this.copy.save(roster.version, () => roster.known());
  }

  /** Makes the other nodes read these keys' usage again. If they miss it, they do so when they next relay for them. */
  announceUsage(ids: readonly string[]): void {
    const texts: string[] = [];
    for (const word of ids.map((id) => Buffer.from(id).toString('base64url'))) {
      const last = texts.at(-1);
      if (last === undefined || last.length + word.length >= MAX_TEXT_BYTES) texts.push(word);
      else texts[texts.length - 1] = `${last} ${word}`;
    }
    for (const text of texts) tell(this.store, 'used', text).catch(() => {});
  }

  onUsage(listener: (ids: string[]) => void): () => void {
    return hear(this.store, 'used', (text) =>
      listener(text.split(' ').map((word) => Buffer.from(word, 'base64url').toString())),
    );
  }

  /** Each fleet has its own, since the same key id is somebody else's in another. */
  private async openJournal(books: Bookkeeper, serverId: string): Promise<void> {
    const { folder, log } = this.options;
    await books.open(new KeptFile<Books>(join(folder, `usage-journal-${digestOf(serverId).slice(0, 16)}`), log));
    this.serverId = serverId;
  }
}
