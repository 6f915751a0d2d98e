// Decides which of the store's keys are served, and on what terms. It looks only at those that may have changed.
import type { LiveKey } from '../../engine/live-keys.ts';
import { dayOf, type Key, type Settings } from '../model.ts';
import { limitOf, stateOf, usedBytes } from '../quota.ts';
import type { Changes, Store } from '../store/store.ts';
import { groupOf } from './compose.ts';
import type { Layout } from './layout.ts';
import type { Relay } from './relay.ts';

/** For how long a client address keeps its place after its last use. */
const ADDRESS_PERIOD = '1m';
/** Timers do not follow a change of the clock, so none is trusted for longer. */
const LONGEST_WAIT_MS = 1000;

interface Served {
  /** Unless it is on the main one. */
  readonly port: number | undefined;
  readonly expiresAt: number;
}

export class Roster {
  settings: Settings;
  private readonly relay: Relay;
  private readonly store: Store;
  private readonly layout: Layout;
  private readonly keys = new Map<string, Key>();
  private readonly served = new Map<string, Served>();
  private readonly due = new Set<string>();
  private day = dayOf(Date.now());
  private nextExpiry = Infinity;
  private timer: NodeJS.Timeout | undefined;

  constructor(relay: Relay, store: Store, layout: Layout, settings: Settings) {
    this.relay = relay;
    this.store = store;
    this.layout = layout;
    this.settings = settings;
  }

  note({ isWhole, keys, removed, settings }: Changes): void {
    const gone = isWhole ? [...this.keys.keys()] : removed;
    for (const id of gone) this.keys.delete(id);
    for (const key of keys) this.keys.set(key.id, key);
    this.recheck([...gone, ...keys.map(({ id }) => id)]);
    if (JSON.stringify(settings.dataLimit) !== JSON.stringify(this.settings.dataLimit)) {
      for (const { id, dataLimit } of this.keys.values()) if (!dataLimit) this.due.add(id);
    }
    this.settings = settings;
  }

  recheck(ids: Iterable<string>): void {
    for (const id of ids) this.due.add(id);
  }

  /** No usage may be taken from the relay meanwhile. If it rejects, the next call makes up for it. */
  async review(unsaved: () => ReadonlyMap<string, number>): Promise<void> {
    const { settings } = this;
    const now = Date.now();
    if (dayOf(now) !== this.day) for (const key of this.keys.values()) if (limitOf(key, settings)) this.due.add(key.id);
    this.day = dayOf(now);
    if (this.due.size === 0) return;

    const limited = [...this.due].flatMap((id) => this.keys.get(id) ?? []).filter((key) => limitOf(key, settings));
    const stored = await usedBytes(this.store, limited, settings, now);
    const pending = unsaved();
    const changes = new Map<string, LiveKey | undefined>();
    for (const id of this.due) changes.set(id, this.decide(id, (stored.get(id) ?? 0) + (pending.get(id) ?? 0)));
    this.due.clear();
    this.awaitExpiry();
    await this.relay.changeKeys(changes);
  }

  close(): void {
    this.nextExpiry = Infinity;
    clearTimeout(this.timer);
  }

  private decide(id: string, used: number): LiveKey | undefined {
    this.withdraw(id);
    const key = this.keys.get(id);
    if (!key || stateOf(key, used, this.settings, Date.now()) !== 'active') return undefined;
    const { method, password, speed, addresses, expiresAt = Infinity } = key;
    const port = key.port === this.layout.address.port ? undefined : key.port;
    const limit = limitOf(key, this.settings);
    this.served.set(id, { port, expiresAt });
    if (port !== undefined) this.layout.count(port, 1);
    this.nextExpiry = Math.min(this.nextExpiry, expiresAt);
    return {
      group: groupOf(port),
      method,
      password,
      speed,
      addresses: addresses === undefined ? undefined : { count: addresses, period: ADDRESS_PERIOD },
      allowance: limit && limit.bytes - used,
    };
  }

  private withdraw(id: string): void {
    const port = this.served.get(id)?.port;
    if (port !== undefined) this.layout.count(port, -1);
    this.served.delete(id);
  }

  private awaitExpiry(): void {
    clearTimeout(this.timer);
    if (this.nextExpiry === Infinity) return;
    this.timer = setTimeout(() => this.expire(), Math.min(this.nextExpiry - Date.now(), LONGEST_WAIT_MS)).unref();
  }

  /** It needs no store, so that one which hangs prolongs no key. */
  private expire(): void {
    const now = Date.now();
    if (now >= this.nextExpiry) {
      const expired = new Map<string, undefined>();
      this.nextExpiry = Infinity;
      for (const [id, { expiresAt }] of this.served) {
        if (now >= expiresAt) expired.set(id, undefined);
        else this.nextExpiry = Math.min(this.nextExpiry, expiresAt);
      }
      for (const id of expired.keys()) this.withdraw(id);
      this.relay.changeKeys(expired).catch(() => this.recheck(expired.keys()));
    }
    this.awaitExpiry();
  }
}
