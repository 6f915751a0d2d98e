// All that the node asks of whatever relays. Each call is asynchronous and carries plain data, so it can be a message.
import type { Config } from '../../config/schema.ts';
import type { LoneInbounds } from '../../engine/amend.ts';
import type { Engine } from '../../engine/engine.ts';
import type { KeyChanges } from '../../engine/live-keys.ts';
import type { Address } from '../../net/address.ts';
import type { Traffic } from '../../routing/limits/usage.ts';

/** Each is the engine's method of the same name, for all its workers. */
export interface Relay {
  reload(config: Config): Promise<void>;
  amend(before: LoneInbounds, after: LoneInbounds): Promise<void>;
  address(inbound: string): Promise<Address>;
  protect(port: number): Promise<void>;
  changeKeys(changes: KeyChanges): Promise<void>;
  takeUsage(): Promise<ReadonlyMap<string, Traffic>>;
  onSpent(listener: (id: string) => void): void;
}

export function relayOf(engine: Engine): Relay {
  return {
    reload: (config) => engine.reload(config),
    amend: (before, after) => engine.amend(before, after),
    address: async (inbound) => engine.address(inbound),
    protect: async (port) => engine.protect(port),
    changeKeys: async (changes) => engine.changeKeys(changes),
    takeUsage: () => engine.gatherUsage(),
    onSpent: (listener) => engine.onSpent(listener),
  };
}
