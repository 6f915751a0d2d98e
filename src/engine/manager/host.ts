import type { Log } from '../../base/log.ts';
import type { Config } from '../../config/schema.ts';
import type { Address } from '../../net/address.ts';
import type { Resolver } from '../../net/resolver.ts';
import type { Usage } from '../../routing/limits/usage.ts';
import type { LoneInbounds } from '../amend.ts';
import type { Service } from '../door.ts';

/** What the manager needs of the engine. */
export interface Host {
  readonly log: Log;
  readonly usage: Usage;
  readonly resolver: Resolver;
  address(inbound: string): Address;
  protect(port: number): void;
  /** Runs `work` when no reload is under way. Rejects once the engine has stopped. */
  inTurn<T>(work: () => Promise<T>): Promise<T>;
  /** Within a turn: runs `config`, with `own` beside its inbounds. If it rejects, nothing has changed. */
  install(config: Config, own: readonly Service[]): Promise<void>;
  /** The same for some inbounds alone. */
  amend(before: LoneInbounds, after: LoneInbounds): Promise<void>;
}

export function bytesThrough(inbound: string, { usage }: Host): number {
  const { up, down } = usage.of('inbound', inbound);
  return up + down;
}
