// The keys and users of a config.
import { ConfigError } from '../base/errors.ts';
import type { Config, InboundOptions } from '../config/schema.ts';
import type { LimitOptions } from '../net/fields.ts';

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
  readonly limits: ReadonlyMap<string, LimitOptions | undefined>;
}

/** One id on several inbounds is one key, with one set of limits. */
export function readKeys(config: Config): Keys {
  const credentials = new Map<string, string>();
  const limits = new Map<string, LimitOptions | undefined>();
  for (const [name, inbound] of Object.entries(config.inbounds ?? {})) {
    const here = new Set<string>();
    for (const [index, holder] of holdersOf(inbound).entries()) {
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
  return { credentials, limits };
}
