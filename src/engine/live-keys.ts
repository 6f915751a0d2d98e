// Keys that no config lists. They come and go one at a time, at a cost that does not grow with the number of others.
import { messageOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { throttled } from '../base/throttle.ts';
import { parseRate } from '../base/units.ts';
import type { LimitOptions } from '../net/fields.ts';
import { type Key, KeyRing } from '../protocols/shadowsocks/key-ring.ts';
import { isWeak, parseSecret, WEAK_PASSWORD } from '../protocols/shadowsocks/secret.ts';
import { Gains } from '../routing/limits/gains.ts';
import type { Limiter } from '../routing/limits/limiter.ts';
import type { Limits } from '../routing/limits/subject.ts';
import type { Traffic } from '../routing/limits/usage.ts';

/** The group that every key is in, beside its own. */
export const EVERY_KEY = '*';

export interface LiveKey {
  /** It is served on each inbound that has this `keyGroup`. */
  readonly group: string;
  readonly method: string;
  readonly password: string;
  readonly speed?: string;
  readonly addresses?: LimitOptions['addresses'];
  /** The bytes that may pass beyond those which `takeUsage` has handed out. */
  readonly allowance?: number;
}

/** By id. Nothing withdraws a key. */
export type KeyChanges = ReadonlyMap<string, LiveKey | undefined>;

interface Entry {
  readonly group: string;
  readonly credential: string;
  readonly ringKey: Key;
  /** Its place in the ring of every key, once an inbound has asked for that. */
  everyKey: Key | undefined;
}

export class LiveKeys {
  readonly limits = new Map<string, Limits | undefined>();
  private readonly limiter: Limiter;
  private readonly log: Log;
  private readonly warn: Log['warn'];
  private readonly entries = new Map<string, Entry>();
  /** At most one for each port, and that of every key. */
  private readonly rings = new Map<string, KeyRing>();
  private readonly gains = new Gains();

  constructor(limiter: Limiter, log: Log) {
    this.limiter = limiter;
    this.log = log;
    this.warn = throttled(log.warn);
  }

  ring(group: string): KeyRing {
    const known = this.rings.get(group);
    if (known) return known;
    const ring = new KeyRing([]);
    this.rings.set(group, ring);
    if (group === EVERY_KEY)
      for (const [id, entry] of this.entries) entry.everyKey = ring.add(id, entry.ringKey.secret);
    return ring;
  }

  /** Never throws. An id that is among the `configured` ones too gets those limits back when it is withdrawn. */
  change(changes: KeyChanges, configured: ReadonlyMap<string, Limits | undefined>): void {
    const revoked = new Set<string>();
    const plan = new Map<string, Limits | undefined>();
    for (const [id, key] of changes) {
      const credential = key && JSON.stringify([key.group, key.method, key.password]);
      if (this.entries.get(id)?.credential !== credential && this.withdraw(id)) revoked.add(id);
      try {
        if (key && credential) this.admit(id, key, credential);
      } catch (error) {
        if (this.withdraw(id)) revoked.add(id);
        this.log.error('cannot serve a key', { key: id, cause: messageOf(error) });
      }
      const source = [this.limits, configured].find((limits) => limits.has(id));
      if (source) plan.set(id, source.get(id));
    }
    this.limiter.changeKeys(new Set(changes.keys()), plan, revoked);
  }

  /** What each has relayed since the last call. Those at rest are left out. `elsewhere` is other workers' `grown`. */
  takeUsage(elsewhere?: Iterable<string>): Map<string, Traffic> {
    return this.gains.take(elsewhere);
  }

  grown(): string[] {
    return this.gains.grown();
  }

  private admit(
    id: string,
    { group, method, password, speed, addresses, allowance }: LiveKey,
    credential: string,
  ): void {
    // The limiter takes only what is valid.
    if (speed !== undefined) parseRate(speed);
    if (!this.entries.has(id)) {
      const secret = parseSecret(method, password);
      if (isWeak(secret)) this.warn(WEAK_PASSWORD, { key: id });
      const everyKey = this.rings.get(EVERY_KEY)?.add(id, secret);
      this.entries.set(id, { group, credential, ringKey: this.ring(group).add(id, secret), everyKey });
    }
    const account = this.limiter.keyAccount(id);
    this.gains.follow(id, account);
    const cap = allowance === undefined ? undefined : account.capFor(allowance);
    const isLimited = speed !== undefined || addresses !== undefined || cap !== undefined;
    this.limits.set(id, isLimited ? { speed, addresses, cap } : undefined);
  }

  private withdraw(id: string): boolean {
    const entry = this.entries.get(id);
    if (!entry) return false;
    this.ring(entry.group).remove(entry.ringKey);
    if (entry.everyKey) this.ring(EVERY_KEY).remove(entry.everyKey);
    this.entries.delete(id);
    this.limits.delete(id);
    this.gains.drop(id);
    return true;
  }
}
