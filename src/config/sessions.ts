import { UsageError } from '../base/errors.ts';
import type { SessionOptions } from '../shaping/schema.ts';
import type { Config } from './schema.ts';

export const wantsSessions = ({ shape, mux }: SessionOptions): boolean => shape !== undefined || Boolean(mux);

/** Puts all that goes to outbound `name` of a translated key in sessions: each server at which it can leave gets them. */
export function putInSessions(config: Config, name: string, { shape, mux }: SessionOptions): void {
  const options = config.outbounds?.[name];
  if (typeof options === 'object' && 'of' in options) {
    for (const member of options.of) putInSessions(config, member, { shape, mux });
  } else if (typeof options === 'object' && 'type' in options && options.type === 'shadowsocks') {
    Object.assign(options, shape !== undefined && { shape }, mux && { mux });
  } else throw new UsageError('this key does not end at a Shadowsocks server, so it cannot be shaped or multiplexed');
}
