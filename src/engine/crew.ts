// How an engine works together with those of other threads. An engine that is alone has no crew.
import type { Config } from '../config/schema.ts';
import type { Address } from '../net/address.ts';
import type { ListeningSockets } from '../net/sockets/types.ts';
import type { LoneInbounds } from './amend.ts';
import type { Service } from './door.ts';
import type { KeyChanges } from './live-keys.ts';
import type { Snapshot } from './metrics/snapshot.ts';

export type Change = { readonly config: Config } | { readonly before: LoneInbounds; readonly after: LoneInbounds };

/** Opens what `services` need, and returns the step that switches over to them. */
export type OpenDoors = (services: readonly Service[]) => Promise<() => void>;

export interface Lead {
  address(inbound: string): Address;
  inTurn(work: () => Promise<void>): Promise<void>;
}

export interface Crew {
  readonly sockets: ListeningSockets;
  /** Whether this thread serves that inbound. */
  serves(inbound: string): boolean;
  /** Stands for `open`, once `change` has been built. If it rejects, no thread has changed. */
  open(change: Change, services: readonly Service[], open: OpenDoors): Promise<() => void>;

  // Only the main thread's engine has others to tell.
  follow?(lead: Lead): void;
  /** Ends each turn. Resolves when the others have done as much. */
  settle?(): Promise<void>;
  changeKeys?(changes: KeyChanges): Promise<void>;
  /** The live keys that may have relayed something in another thread since the last call. */
  grownKeys?(): Promise<Iterable<string>>;
  onSpent?: (id: string) => void;
  protect?(port: number): void;
  gather?(own: Snapshot): Promise<Snapshot>;
  stop?(drainMs: number): Promise<void>;
  /** Once every engine has stopped. */
  close?(): Promise<void>;
}
