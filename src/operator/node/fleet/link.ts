// A store that may be down, even at the start. While it is, calls fail at once, so that none waits out a timeout.
import { messageOf } from '../../../base/errors.ts';
import type { Log } from '../../../base/log.ts';
import type { Settings } from '../../model.ts';
import { type Store, Unreachable } from '../../store/store.ts';
import type { Known } from '../roster.ts';

const RETRY_MS = 250;

interface Subscription {
  attach(store: Store): () => void;
  detach: (() => void) | undefined;
}

export class Link {
  readonly store: Store;
  /** How often it has gone down. */
  outages = 0;
  /** While it is down, this answers for the settings and the list of keys. */
  standIn: Known | undefined;
  private readonly open: () => Promise<Store>;
  private readonly log: Log;
  private readonly subscriptions = new Set<Subscription>();
  private real: Store | undefined;
  private failure: Unreachable | undefined;
  private timer: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(open: () => Promise<Store>, log: Log) {
    this.open = open;
    this.log = log;
    const own: Partial<Store> = {
      settings: async () => (this.failure && this.standIn?.settings) || this.settings(),
      keys: async (query) => {
        const keys = this.failure && this.standIn?.keys;
        return keys ? { keys: keys.slice(0, query?.limit), total: keys.length } : this.ask((real) => real.keys(query));
      },
      watch: (onChange) => this.subscribe((real) => real.watch(onChange)),
      listen: (onText) => this.subscribe((real) => real.listen(onText)),
      close: () => this.close(),
    };
    // Every other member of a store is an asynchronous call. With a `then`, it would be taken for a promise.
    this.store = new Proxy(own as Store, {
      get: (target, name) =>
        name in target || name === 'then' || typeof name === 'symbol'
          ? Reflect.get(target, name)
          : (...args: unknown[]) => this.ask(async (real) => Reflect.apply(Reflect.get(real, name), real, args)),
    });
  }

  get isDown(): boolean {
    return this.failure !== undefined;
  }

  /** Rejects with whatever goes wrong. */
  async connect(): Promise<void> {
    if (this.real) return void (await this.real.revision());
    const real = await this.open();
    if (this.isClosed) return real.close();
    this.real = real;
    for (const subscription of this.subscriptions) subscription.detach = subscription.attach(real);
  }

  /** It keeps trying from now on. */
  lose(failure: Unreachable): void {
    if (this.failure || this.isClosed) return;
    this.log.error('the database is down, so this node serves the keys that it knows', { cause: failure.message });
    this.failure = failure;
    this.outages++;
    this.retry();
  }

  /** Never the stand-in's. */
  settings(): Promise<Settings> {
    return this.ask((real) => real.settings());
  }

  private async ask<T>(question: (real: Store) => Promise<T>): Promise<T> {
    if (this.failure || !this.real) throw this.failure ?? new Error('the store is closed');
    try {
      return await question(this.real);
    } catch (error) {
      if (error instanceof Unreachable) this.lose(error);
      throw error;
    }
  }

  private retry(): void {
    if (this.isClosed) return;
    this.timer = setTimeout(
      async () => {
        try {
          await this.connect();
          this.failure = undefined;
          if (!this.isClosed) this.log.info('the database is back');
        } catch (error) {
          const cause = messageOf(error);
          const isNews = !(error instanceof Unreachable) && cause !== this.failure?.message;
          if (isNews && !this.isClosed) this.log.error('the database answers, but cannot be used', { cause });
          this.failure = new Unreachable(cause);
          this.retry();
        }
      },
      RETRY_MS * (1 + Math.random()),
    ).unref();
  }

  private subscribe(attach: Subscription['attach']): () => void {
    const subscription = { attach, detach: this.real && attach(this.real) };
    this.subscriptions.add(subscription);
    return () => {
      this.subscriptions.delete(subscription);
      subscription.detach?.();
    };
  }

  private async close(): Promise<void> {
    this.isClosed = true;
    clearTimeout(this.timer);
    await this.real?.close();
  }
}
