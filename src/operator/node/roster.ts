// Decides which of the store's keys are served, and on what terms. It looks only at those that may have changed.
import type { LiveKey } from '../../engine/live-keys.ts';
import { dayOf, type Key, type Settings } from '../model.ts';
import type { Standing } from '../operator.ts';
import { limitOf, stateOf, usedBytes } from '../quota.ts';
import type { Changes, Store } from '../store/store.ts';
import { groupOf } from './compose.ts';
import type { Layout } from './layout.ts';
import type { Relay } from './relay.ts';

/** For how long a client address keeps its place after its last use. */
const ADDRESS_PERIOD = '1m';
/** Timers do not follow a change of the clock, so none is trusted for longer. */
const LONGEST_WAIT_MS = 1000;
/** Other nodes are told whenever a key's usage passes one of this many equal steps to its limit. */
const QUOTA_STEPS = 16;

/** Enough to serve without the store. */
export interface Known {
  readonly settings: Settings;
  readonly keys: readonly Key[];
  /** The stored bytes that count against each limit. */
  readonly used: readonly (readonly [id: string, bytes: number])[];
}

interface Served {
  /** Unless it is on the main one. */
  readonly port: number | undefined;
  readonly expiresAt: number;
}

export class Roster {
  settings: Settings;
  /** Grows whenever what is `known` changes. */
  version = 0;
  private readonly relay: Relay;
  private readonly store: Store;
  private readonly layout: Layout;
  private readonly keys = new Map<string, Key>();
  private readonly served = new Map<string, Served>();
  /** For keys with a limit: the bytes last read from the store, and those that this node has added since. */
  private readonly stored = new Map<string, number>();
  /** What `stored` was before those additions. */
  private readonly credited = new Map<string, number>();
  private readonly due = new Set<string>();
  /** Made when it is first needed after a change. */
  private byToken: Map<string, Key> | undefined;
  private day = dayOf(Date.now());
  private nextExpiry = Infinity;
  /** No key is held for expired that expires after this. If the clock falls behind it, some may be valid again. */
  private lastExpiry = -Infinity;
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
    this.byToken = undefined;
    this.version++;
  }

  known(): Known {
    return { settings: this.settings, keys: [...this.keys.values()], used: [...this.stored] };
  }

  recall(token: string, unsaved: () => ReadonlyMap<string, number>): Standing | undefined {
    this.byToken ??= new Map([...this.keys.values()].map((key) => [key.token, key]));
    const key = this.byToken.get(token);
    return key && { key, settings: this.settings, used: (this.stored.get(key.id) ?? 0) + (unsaved().get(key.id) ?? 0) };
  }

  restore({ keys, used }: Known): void {
    for (const key of keys) this.keys.set(key.id, key);
    for (const [id, bytes] of used) this.stored.set(id, bytes);
    this.recheck(this.keys.keys());
  }

  /** These bytes have reached a store that other nodes add to as well, so the keys' allowances are due again. */
  credit(saved: ReadonlyMap<string, number>): void {
    for (const [id, bytes] of saved) {
      const before = this.stored.get(id);
      if (before === undefined) continue;
      if (!this.credited.has(id)) this.credited.set(id, before);
      this.stored.set(id, before + bytes);
      this.due.add(id);
      this.version++;
    }
  }

  /** The credited keys that have come a step nearer their limit. Call it after a review. */
  takeAdvanced(): string[] {
    const advanced = [...this.credited].filter(([id, before]) => {
      const key = this.keys.get(id);
      const limit = key && limitOf(key, this.settings);
      if (!limit) return false;
      const stepOf = (bytes: number): number => Math.floor((QUOTA_STEPS * bytes) / limit.bytes);
      return stepOf(this.stored.get(id) ?? 0) !== stepOf(before);
    });
    this.credited.clear();
    return advanced.map(([id]) => id);
  }

  recheck(ids: Iterable<string>): void {
    for (const id of ids) this.due.add(id);
  }

  /** No usage may be taken from the relay meanwhile. If it rejects, the next call makes up for it. */
  async review(unsaved: () => ReadonlyMap<string, number>, { asksStore = true } = {}): Promise<void> {
    const { settings } = this;
    const now = Date.now();
    if (dayOf(now) !== this.day) for (const key of this.keys.values()) if (limitOf(key, settings)) this.due.add(key.id);
    this.day = dayOf(now);
    if (now < this.lastExpiry) {
      this.lastExpiry = -Infinity;
      for (const { id, expiresAt } of this.keys.values()) if (expiresAt && !this.served.has(id)) this.due.add(id);
    }
    if (this.due.size === 0) return;

    const limited = [...this.due].flatMap((id) => this.keys.get(id) ?? []).filter((key) => limitOf(key, settings));
    if (asksStore) {
      const read = await usedBytes(this.store, limited, settings, now);
      for (const id of this.due) this.stored.delete(id);
      for (const [id, bytes] of read) this.stored.set(id, bytes);
      this.version++;
    }
    const { stored } = this;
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
    const state = key && stateOf(key, used, this.settings, Date.now());
    if (state === 'expired') this.lastExpiry = Math.max(this.lastExpiry, key?.expiresAt ?? 0);
    if (!key || state !== 'active') return undefined;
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
    const waitMs = Math.min(Math.max(this.nextExpiry - Date.now(), 0), LONGEST_WAIT_MS);
    this.timer = setTimeout(() => this.expire(), waitMs).unref();
  }

  /** It needs no store, so that one which hangs prolongs no key. */
  private expire(): void {
    const now = Date.now();
    if (now >= this.nextExpiry) {
      const expired = new Map<string, undefined>();
      [this.lastExpiry, this.nextExpiry] = [now, Infinity];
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
