// A running server: it follows the store, puts each change into effect in the relay, and writes usage back.
import { messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import type { Config } from '../../config/schema.ts';
import type { Address } from '../../net/address.ts';
import { REPORT_MS } from '../fleet.ts';
import type { NodeReport, Settings } from '../model.ts';
import type { Operator, Standing } from '../operator.ts';
import type { Store } from '../store/store.ts';
import type { Offer } from '../ways.ts';
import { Bookkeeper } from './bookkeeper.ts';
import type { Serving } from './compose.ts';
import type { Fleet } from './fleet/fleet.ts';
import { Layout } from './layout.ts';
import type { Relay } from './relay.ts';
import { Roster } from './roster.ts';

const TICK_MS = 1000;

export interface NodeOptions extends Serving {
  /** The same after a restart, and no other node's. */
  readonly id: string;
  readonly store: Store;
  readonly relay: Relay;
  readonly log: Log;
  /** If other machines share the store, which is then the fleet's. */
  readonly fleet?: Fleet;
  /** Further inbounds, outbounds and rules. */
  readonly addition?: Config;
  /** The host for links while the settings have none. It is asked once at most. */
  guessHost(bound: string): string;
}

export type Endpoint = Pick<NodeReport, 'inviteUrl' | 'isTrusted' | 'certSha256'>;

export class Node implements Operator {
  readonly store: Store;
  readonly log: Log;
  /** The public endpoint, under the host that links have now. */
  endpoint: (host: string) => Endpoint = () => ({});
  load: NodeReport['load'];
  private readonly options: NodeOptions;
  private readonly layout: Layout;
  private readonly roster: Roster;
  private readonly books: Bookkeeper;
  private readonly spent = new Set<string>();
  private offered: Offer | undefined;
  private guess: string | undefined;
  private revision = 0;
  private reported = { text: '', at: -Infinity };
  private phase: 'opening' | 'serving' | 'draining' | 'closed' = 'opening';
  private unfollow: (() => void) | undefined;
  private isFailing = false;
  /** Steps take turns, and all who ask before the next one begins share it. */
  private turn: Promise<void> = Promise.resolve();
  private next: Promise<void> | undefined;
  private wantsFlush = false;
  /** Whether it has keys to go by, from the store or from the fleet's copy. */
  private knowsKeys = false;

  /** Serves the main port. The keys' own ports wait for `start`, so that none takes that of another listener. */
  static async open(options: NodeOptions): Promise<Node> {
    const { store, fleet, listen, addition = {} } = options;
    const node = new Node(options, await store.settings());
    try {
      if (fleet) node.knowsKeys = await fleet.restore(node.roster, node.books);
      else await node.books.join();
      // A client that came before its key would be taken for a prober, and left to wait.
      if (listen.port !== 0) await node.despiteOutage(node.step());
      await node.layout.open(node.roster.settings.blocks, addition);
      await node.despiteOutage(node.step());
    } catch (error) {
      node.roster.close();
      throw error;
    }
    return node;
  }

  private constructor(options: NodeOptions, settings: Settings) {
    const { store, relay, log, id } = options;
    this.store = store;
    this.log = log;
    this.options = options;
    this.layout = new Layout(relay, options, log);
    this.roster = new Roster(relay, store, this.layout, settings);
    this.books = new Bookkeeper(relay, store, id, log);
    relay.onSpent((key) => {
      this.spent.add(key);
      this.nudge(true);
    });
  }

  get address(): Address {
    return this.layout.address;
  }

  async start(): Promise<void> {
    this.phase = 'serving';
    const timer = setInterval(() => this.nudge(true), TICK_MS).unref();
    const unwatch = this.store.watch(() => this.nudge(false));
    const unhear = this.options.fleet?.onUsage((ids) => {
      for (const id of ids) this.spent.add(id);
      this.nudge(false);
    });
    this.unfollow = () => {
      unhear?.();
      clearInterval(timer);
      unwatch();
    };
    await this.despiteOutage(this.settled());
    await this.options.fleet?.save(this.roster);
    this.warnOfTwins();
  }

  async node(): Promise<NodeReport> {
    const host = this.options.fleet?.own.current.host ?? this.roster.settings.host ?? this.guessedHost();
    const { revision, address } = this;
    const more = {
      ...this.endpoint(host),
      ...(this.offered && { offer: this.offered }),
      ...(this.options.fleet && { isInFleet: true, load: this.load }),
    };
    return { id: this.options.id, seenAt: Date.now(), revision, host, port: address.port, ...more };
  }

  /** Usage is saved too. */
  settled(): Promise<void> {
    return this.request(true);
  }

  canServe(port: number): Promise<boolean> {
    return this.layout.canServe(port);
  }

  recall(token: string): Standing | undefined {
    return this.roster.recall(token, () => this.books.unsaved());
  }

  /** Takes another addition. If it rejects, nothing has changed. */
  reload(addition: Config): Promise<void> {
    return this.layout.reload(addition);
  }

  /** Serves the other ways in, and puts them in links. */
  async offer(inbounds: Serving['wayInbounds'], offer: Offer): Promise<void> {
    await this.layout.offer(inbounds);
    this.offered = offer;
  }

  /** Ports stay as they are from now on. Keys are still revoked, and usage is still saved. */
  drain(): void {
    if (this.phase === 'serving') this.phase = 'draining';
  }

  /** Call it once nothing is relayed any more. */
  async close(): Promise<void> {
    const hasStarted = this.phase !== 'opening';
    this.phase = 'closed';
    this.unfollow?.();
    await this.turn;
    this.roster.close();
    const { fleet } = this.options;
    if (!fleet?.isBehind) await this.flush();
    await this.books.collect();
    if (this.knowsKeys) await fleet?.save(this.roster);
    try {
      if (hasStarted) await this.store.reportNode({ ...(await this.node()), stopped: true });
    } catch (error) {
      this.log.warn('cannot tell the store that the server has stopped', { cause: messageOf(error) });
    }
  }

  /** The store refuses such a pair, but cannot know that the main port will move onto a key's own. */
  private warnOfTwins(): void {
    const { keys } = this.roster.known();
    const named = new Map(
      keys.filter(({ port }) => port === this.address.port).map(({ password, id }) => [password, id]),
    );
    for (const { id, port, password } of keys) {
      if (port !== undefined || !named.has(password)) continue;
      const pair = { key: named.get(password), other: id };
      this.log.warn('two keys share a password on the main port, so revoking one leaves it working: rotate one', pair);
    }
  }

  private guessedHost(): string {
    this.guess ??= this.options.guessHost(this.address.host);
    return this.guess;
  }

  private nudge(flushes: boolean): void {
    this.request(flushes).then(
      () => {
        if (this.isFailing) this.log.info('following the store again');
        this.isFailing = false;
      },
      (error) => {
        if (!this.isFailing)
          this.log.error('cannot follow the store, so keys stay as they are', { cause: messageOf(error) });
        this.isFailing = true;
      },
    );
  }

  private request(flushes: boolean): Promise<void> {
    this.wantsFlush ||= flushes;
    if (this.next) return this.next;
    this.next = this.turn.then(() => {
      this.next = undefined;
      return this.phase === 'closed' ? undefined : this.step();
    });
    this.turn = this.next.catch(() => {});
    return this.next;
  }

  private async despiteOutage(step: Promise<void>): Promise<void> {
    await step.catch((error) =>
      this.knowsKeys && this.options.fleet?.isOutage(error) ? undefined : Promise.reject(error),
    );
  }

  private async flush(): Promise<void> {
    const { saved, isLate } = await this.books.flush();
    if (this.options.fleet) this.roster.credit(saved);
    if (isLate) this.roster.recheck(saved.keys());
  }

  private async step(): Promise<void> {
    const { fleet } = this.options;
    if (!fleet) return this.follow();
    const { roster, books } = this;
    try {
      if (fleet.isBehind) {
        await fleet.join(books);
        // Announcements were missed, and a database that was restored may even repeat revisions.
        [this.revision, this.wantsFlush] = [0, true];
      }
      await this.follow();
      fleet.announceUsage(roster.takeAdvanced());
    } catch (error) {
      await books.collect();
      roster.recheck(this.spent);
      this.spent.clear();
      if (this.knowsKeys) await roster.review(() => books.unsaved(), { asksStore: false });
      if (this.phase === 'serving') await this.layout.follow(roster.settings.blocks);
      throw error;
    } finally {
      if (this.knowsKeys) fleet.keep(roster);
    }
  }

  private async follow(): Promise<void> {
    const { roster, books } = this;
    roster.recheck(this.spent);
    this.spent.clear();
    if (this.wantsFlush) {
      this.wantsFlush = false;
      await this.flush();
    }
    const changes = await this.store.changesAfter(this.revision);
    this.options.fleet?.expectSame(changes.settings);
    if (changes.isWhole || changes.revision !== this.revision || this.phase === 'opening') roster.note(changes);
    await roster.review(() => books.unsaved());
    this.knowsKeys = true;
    // Before a new key can take the id, and with it these last bytes.
    if (changes.removed.length > 0) await this.flush();
    if (this.phase === 'serving') await this.layout.follow(roster.settings.blocks);
    this.revision = changes.revision;
    if (this.phase !== 'opening') await this.report();
  }

  private async report(): Promise<void> {
    const report = await this.node();
    const [text, at] = [JSON.stringify({ ...report, seenAt: 0, load: 0 }), performance.now()];
    if (text === this.reported.text && at - this.reported.at < REPORT_MS - TICK_MS / 2) return;
    await this.store.reportNode(report);
    this.reported = { text, at };
  }
}
