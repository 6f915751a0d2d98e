// The keys and users of a config.
import { ConfigError } from '../base/errors.ts';
import type { Config, InboundOptions } from '../config/schema.ts';
import type { LimitOptions } from '../net/fields.ts';
import type { Limiter } from '../routing/limits/limiter.ts';

/** Keeps the ids that a `userCheck` gives from passing for those of our own keys and users. */
export const EXTERNAL_PREFIX = 'external:';

export interface Holder {
  readonly id: string;
  /** Changes when the password does. */
  readonly credential: string;
  readonly limits: LimitOptions | undefined;
}

/** An inbound that serves a group of live keys. No file can describe one. */
export type LiveInbound = Extract<InboundOptions, { type: 'shadowsocks' | 'brook' | 'ssh' }> & {
  readonly keyGroup: string;
};

export const keyGroupOf = (inbound: InboundOptions): string | undefined => (inbound as Partial<LiveInbound>).keyGroup;

export function holdersOf(inbound: InboundOptions): Holder[] {
  if (inbound.type === 'blinksocks') {
    return [{ id: inbound.type, credential: JSON.stringify([inbound.type, inbound.key]), limits: undefined }];
  }
  const listed = 'keys' in inbound ? inbound.keys : 'users' in inbound ? inbound.users : undefined;
  return (listed ?? []).map((entry) => {
    const id = 'id' in entry ? entry.id : entry.name;
    const [method, key] = 'method' in entry ? [entry.method.toLowerCase(), entry.key] : [''];
    const proof = 'publicKey' in entry ? entry.publicKey : key;
    return { id, credential: JSON.stringify([id, method, entry.password, proof]), limits: entry.limits };
  });
}

export interface Keys {
  /** The id that each credential belongs to. */
  readonly credentials: Map<string, string>;
  /** The credentials that each inbound lists. */
  readonly listed: Map<string, ReadonlySet<string>>;
  readonly limits: ReadonlyMap<string, LimitOptions | undefined>;
}

/** One id on several inbounds is one key, with one set of limits. */
export function readKeys(config: Config): Keys {
  const credentials = new Map<string, string>();
  const listed = new Map<string, ReadonlySet<string>>();
  const limits = new Map<string, LimitOptions | undefined>();
  for (const [name, inbound] of Object.entries(config.inbounds ?? {})) {
    const here = new Set<string>();
    const holders = holdersOf(inbound);
    listed.set(name, new Set(holders.map(({ credential }) => credential)));
    for (const [index, holder] of holders.entries()) {
      const place = ['inbounds', name, 'keys' in inbound ? 'keys' : 'users', index];
      if (here.has(holder.id)) throw new ConfigError(place, `"${holder.id}" is listed twice`);
      const known = limits.get(holder.id);
      if (known && holder.limits && JSON.stringify(known) !== JSON.stringify(holder.limits)) {
        throw new ConfigError([...place, 'limits'], `"${holder.id}" has other limits on another inbound`);
      }
      here.add(holder.id);
      credentials.set(holder.credential, holder.id);
      limits.set(holder.id, known ?? holder.limits);
    }
  }
  return { credentials, listed, limits };
}

/** The connections of an inbound that has left the config, as by a new name, last while any other lists their key. */
export function accepts({ credentials, listed }: Keys, inbound: string, credential: string): boolean {
  return (listed.get(inbound) ?? credentials).has(credential);
}

export function endRevoked(before: Keys, after: Keys, limiter: Limiter): void {
  for (const [credential, id] of before.credentials) if (!after.credentials.has(credential)) limiter.endKey(id);
  for (const [inbound, credentials] of before.listed) {
    for (const credential of credentials) {
      const id = after.credentials.get(credential);
      if (id !== undefined && !accepts(after, inbound, credential)) limiter.endKey(id, inbound);
    }
  }
}
