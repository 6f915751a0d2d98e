import { UsageError } from '../base/errors.ts';
import type { SessionOptions } from '../shaping/schema.ts';
import type { Config } from './schema.ts';

export const multiplexes = ({ shape, mux }: SessionOptions): boolean => shape !== undefined || Boolean(mux);
export const wantsSessions = (options: SessionOptions): boolean =>
  multiplexes(options) || options.datagramShape !== undefined;

/** Only the keys that are set, so that they hide none of a link's. */
export function sessionOptionsOf({ shape, mux, datagramShape }: SessionOptions): SessionOptions {
  return {
    ...(shape !== undefined && { shape }),
    ...(mux && { mux }),
    ...(datagramShape !== undefined && { datagramShape }),
  };
}

/** Puts all that goes to outbound `name` of a translated key in sessions: each server at which it can leave gets them. */
export function putInSessions(config: Config, name: string, sessions: SessionOptions): void {
  const options = config.outbounds?.[name];
  if (typeof options === 'object' && 'of' in options) {
    for (const member of options.of) putInSessions(config, member, sessions);
  } else if (typeof options === 'object' && 'type' in options && options.type === 'shadowsocks') {
    Object.assign(options, sessionOptionsOf(sessions));
  } else throw new UsageError('this key does not end at a Shadowsocks server, so it cannot be shaped or multiplexed');
}
