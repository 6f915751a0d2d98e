// What passes between the main thread and a worker. All of it is plain data or shared memory.
import { ConfigError, type ConfigPath, messageOf, UsageError } from '../../base/errors.ts';
import type { LogFields, LogLevel } from '../../base/log.ts';
import type { Address } from '../../net/address.ts';
import type { SocketOptions } from '../../net/sockets/types.ts';
import type { Change } from '../crew.ts';
import type { Network } from '../door.ts';
import type { KeyChanges } from '../live-keys.ts';
import type { Snapshot } from '../metrics/snapshot.ts';
import type { SharedHandle } from '../shared.ts';

export interface Briefing {
  /** The main thread has place 0. */
  readonly place: number;
  readonly stateFolder: string | undefined;
  readonly shared: SharedHandle;
  /** By place: open sockets, and log lines on their way. */
  readonly sockets: Int32Array;
  readonly unreadLines: Int32Array;
  readonly internalPorts: SharedArrayBuffer;
}

/** What a worker can be asked. It begins each call in the order of asking. */
export interface Calls {
  ping(): void;
  /** Builds the change, with no effect. `spread` names the inbounds that workers serve. */
  prepare(change: Change, spread: ReadonlySet<string>): Promise<void>;
  /** Puts what was prepared into effect, with its inbounds at `addresses`. Without them, drops it. */
  conclude(addresses: ReadonlyMap<string, Address> | undefined): Promise<void>;
  /** The descriptor stays open until `recall` has been answered. */
  lend(port: string, fd: number): void;
  recall(port: string): void;
  changeKeys(changes: KeyChanges): void;
  grownKeys(): string[];
  protect(port: number): void;
  measure(): Promise<Snapshot>;
  stop(drainMs: number): Promise<void>;
}

export interface Question {
  readonly id: number;
  readonly call: keyof Calls;
  readonly args: unknown[];
}

export interface Failure {
  readonly message: string;
  readonly isUsage: boolean;
  readonly path?: ConfigPath;
}

export type Report =
  | { readonly id: number; readonly value?: unknown; readonly failure?: Failure }
  | { readonly spent: string }
  | { readonly level: LogLevel; readonly message: string; readonly fields?: LogFields; readonly mayBeEcho: boolean };

/** Cloning would lose an error's class, and with it the line in the config. */
export function failureOf(error: unknown): Failure {
  const path = error instanceof ConfigError ? error.path : undefined;
  return { message: messageOf(error), isUsage: error instanceof UsageError, path };
}

export function errorOf({ message, isUsage, path }: Failure): Error {
  return path ? new ConfigError(path, message) : new (isUsage ? UsageError : Error)(message);
}

/** The name by which both sides know a lent socket. */
export function portName(network: Network, { host, port }: Address, options: SocketOptions): string {
  return JSON.stringify([network, host, port, options]);
}
