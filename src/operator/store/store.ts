// The one contract of every database. A write that has resolved is on disk. Several processes may share a store.
import type { ApiKey, DailyUsage, Invite, Key, NodeReport, Patch, Settings } from '../model.ts';

/** A write that would repeat something unique. Nothing was changed. */
export class Conflict extends Error {
  readonly field: 'id' | 'password' | 'uuid' | 'code';

  constructor(field: Conflict['field']) {
    super(`that ${field} is already in use`);
    this.field = field;
  }
}

/** The database does not answer, which may pass. A write that fails so may have been made all the same. */
export class Unreachable extends Error {}

export const MAX_BROADCAST_BYTES = 7999;

/** Without an id, it gets the next free one of a counter that starts at "0" and never goes back. */
export type NewKey = Omit<Key, 'id'> & { readonly id?: string };

export interface KeyQuery {
  /** Text within the name, in any case, or a whole id. */
  readonly search?: string;
  readonly offset?: number;
  /** Default: all. */
  readonly limit?: number;
}

/** What has changed after some revision. Every write of keys or settings makes a new one. */
export interface Changes {
  readonly revision: number;
  /**
   * If set, `keys` is every key, and any other is gone. So it is after revision 0, or one too old to be known,
   * and on each new connection, since the database may have been restored and used the same numbers again.
   */
  readonly isWhole: boolean;
  readonly keys: readonly Key[];
  readonly removed: readonly string[];
  readonly settings: Settings;
}

/** Added once, however often it is sent: a batch at or below the node's last `sequence` is ignored. */
export interface UsageBatch {
  readonly node: string;
  readonly sequence: number;
  readonly rows: readonly DailyUsage[];
}

export type Claim = { readonly key: Key } | { readonly refusal: 'invalid' | 'expired' };

/** All that a backup holds. */
export interface Contents {
  readonly settings: Settings;
  readonly nextKeyId: number;
  readonly keys: readonly Key[];
  /** May be millions of rows, so a store gives them packed. */
  readonly usage: Iterable<DailyUsage>;
  readonly invites: readonly Invite[];
  readonly apiKeys: readonly ApiKey[];
}

export interface Store {
  /** A new store has settings already, with fresh secrets and port 25 blocked. */
  settings(): Promise<Settings>;
  /** `change` runs inside the transaction, so that two writers lose nothing. If it throws, nothing has changed. */
  updateSettings(change: (settings: Settings) => Patch<Settings>): Promise<Settings>;

  /** In the order of creation. */
  keys(query?: KeyQuery): Promise<{ keys: Key[]; total: number }>;
  key(id: string): Promise<Key | undefined>;
  keyByToken(token: string): Promise<Key | undefined>;
  /** Throws a Conflict for an id in use, or a password that another key has on the same port. */
  addKey(key: NewKey): Promise<Key>;
  /** As `updateSettings`. Nothing if there is no such key. */
  updateKey(id: string, change: (key: Key) => Patch<Omit<Key, 'id'>>): Promise<Key | undefined>;
  /** With its usage. */
  removeKey(id: string): Promise<boolean>;

  revision(): Promise<number>;
  changesAfter(revision: number): Promise<Changes>;
  /** Calls back soon after any process makes a new revision, and perhaps at other times. Returns how to stop. */
  watch(onChange: () => void): () => void;
  /**
   * To the other machines that listen just now, of which SQLite has none. At most MAX_BROADCAST_BYTES. It leaves at
   * once, and resolves when it is time for another: in a large fleet, most of a second later.
   */
  broadcast(text: string): Promise<void>;
  /** Returns how to stop. */
  listen(onText: (text: string) => void): () => void;

  /** Rows of keys that are gone are dropped. */
  addUsage(batch: UsageBatch): Promise<void>;
  /** The last sequence added for that node, or 0. */
  usageSequence(node: string): Promise<number>;
  /** Bytes by key from `fromDay` on, of the given keys or of all. Keys without any are left out. */
  usageByKey(fromDay: number, keyIds?: readonly string[]): Promise<Map<string, { up: number; down: number }>>;
  /** Bytes by day from `fromDay` on, of one key or of the whole server, in order. */
  usageByDay(fromDay: number, keyId?: string): Promise<Omit<DailyUsage, 'keyId'>[]>;

  /** Throws a Conflict for a uuid in use, or a code that another invite has. */
  addInvite(invite: Invite): Promise<void>;
  invite(uuid: string): Promise<Invite | undefined>;
  /** Newest first. */
  invites(page: { offset?: number; limit?: number }): Promise<{ invites: Invite[]; total: number }>;
  /** Ends both codes at `now`, unless it is claimed. Returns it as it then is. */
  expireInvite(uuid: string, now: number): Promise<Invite | undefined>;
  /** Finds it by either hash, marks it and adds its key in one transaction, so only one of many callers wins. */
  claimInvite(hash: string, now: number, makeKey: (invite: Invite) => NewKey): Promise<Claim>;
  /** Forgets those whose codes both ended before `time`. */
  purgeInvites(time: number): Promise<void>;

  apiKeys(): Promise<ApiKey[]>;
  addApiKey(apiKey: ApiKey): Promise<void>;
  removeApiKey(id: string): Promise<boolean>;

  /** The one seen last comes first. */
  nodes(): Promise<NodeReport[]>;
  reportNode(node: NodeReport): Promise<void>;
  /** Its report alone: its usage and its last sequence stay. */
  removeNode(id: string): Promise<void>;
  /** The database's time, which is the same for every node. */
  now(): Promise<number>;

  /** As of one moment, while others go on writing. */
  dump(): Promise<Contents>;
  /** Replaces all but the nodes' reports, in one transaction. */
  load(contents: Contents): Promise<void>;
  close(): Promise<void>;
}
