// What an operator keeps. Times are milliseconds since 1970. A day is a whole number of UTC days since then.
import type { Offer, WaySecrets } from './ways.ts';

export const DAY_MS = 86_400_000;
export const dayOf = (time: number): number => Math.floor(time / DAY_MS);

/** Payload bytes, up and down together. `rolling` is the last 30 days; `monthly` starts anew on `day`, 1 to 31. */
export type DataLimit =
  | { readonly bytes: number; readonly period: 'rolling' | 'total' }
  | { readonly bytes: number; readonly period: 'monthly'; readonly day: number };

/** What an operator may choose for a key, and so for the key that an invite makes. */
export interface KeyTerms {
  readonly name: string;
  readonly method: string;
  /** Without one, the key is served on each node's `--listen`. */
  readonly port?: number;
  /** As in a link: each code point is one byte. */
  readonly prefix?: string;
  /** What its link asks a client for, such as `constant:2mbit`. */
  readonly shape?: string;
  readonly expiresAt?: number;
  /** A rate such as `10mbit`, each way. */
  readonly speed?: string;
  /** How many client addresses may use it at a time. */
  readonly addresses?: number;
  /** Without one, the server's default applies. */
  readonly dataLimit?: DataLimit;
}

export interface Key extends KeyTerms {
  readonly id: string;
  readonly password: string;
  /** The secret in the path of its dynamic key. */
  readonly token: string;
  readonly disabled: boolean;
  readonly createdAt: number;
  /** A reset by hand: earlier days no longer count against the limit, nor do the first `bytes` of `day`. */
  readonly reset?: { readonly day: number; readonly bytes: number };
}

/** `null` takes a field away. */
export type Patch<T> = { readonly [Field in keyof T]?: T[Field] | (undefined extends T[Field] ? null : never) };

export interface Blocks {
  /** Ports, and ranges such as `6881-6889`. */
  readonly ports: readonly string[];
  /** Each with its subdomains. */
  readonly domains: readonly string[];
  readonly networks: readonly string[];
}

export type SmsSettings =
  | { readonly type: 'webhook'; readonly url: string }
  | {
      readonly type: 'twilio';
      readonly url?: string;
      readonly account: string;
      readonly token: string;
      readonly from: string;
    };

export interface Settings {
  readonly serverId: string;
  readonly createdAt: number;
  readonly name: string;
  /** The secret first segment of every admin path. */
  readonly apiPrefix: string;
  /** Keys the hashes of invite codes and API keys. */
  readonly hashKey: string;
  readonly metricsEnabled: boolean;
  readonly blocks: Blocks;
  /** The host written into links. */
  readonly host?: string;
  /** The ports chosen on the first run for `--listen` and `--admin`. */
  readonly port?: number;
  readonly adminPort?: number;
  readonly portForNewKeys?: number;
  /** For keys without a limit of their own. */
  readonly dataLimit?: DataLimit;
  readonly sms?: SmsSettings;
  /** The self-signed certificate, in PEM. Managers and invite links pin it, so it moves with a backup. */
  readonly certificate?: { readonly cert: string; readonly key: string };
  readonly waySecrets?: WaySecrets;
  /** The ids of the nodes that dynamic keys leave out. */
  readonly drainedNodes?: readonly string[];
}

export interface Invite {
  /** Names it, and cannot redeem it. */
  readonly uuid: string;
  readonly shortHash: string;
  readonly longHash: string;
  readonly createdAt: number;
  readonly expiresAt: number;
  readonly longExpiresAt: number;
  readonly terms: Partial<KeyTerms>;
  /** The id of the API key that issued it, if one did. */
  readonly issuer?: string;
  readonly externalIssuerId?: string;
  readonly claimedAt?: number;
  readonly keyId?: string;
}

/** For a helper who may only issue invites. */
export interface ApiKey {
  readonly id: string;
  readonly name: string;
  readonly hash: string;
  readonly createdAt: number;
}

export interface DailyUsage {
  readonly keyId: string;
  readonly day: number;
  readonly up: number;
  readonly down: number;
}

export interface NodeLoad {
  readonly connections: number;
  /** Up and down together. */
  readonly bytesPerSecond: number;
}

/** A running `serve`, as it last reported itself. */
export interface NodeReport {
  readonly id: string;
  readonly seenAt: number;
  /** The last revision of the store that it has put into effect. */
  readonly revision: number;
  /** Where clients reach the keys that have no port of their own. */
  readonly host: string;
  readonly port: number;
  /** Its public endpoint for invites and dynamic keys, and whether stock apps trust the certificate there. */
  readonly inviteUrl?: string;
  readonly isTrusted?: boolean;
  /** Of the self-signed certificate at `inviteUrl`. */
  readonly certSha256?: string;
  /** Its other ways in. */
  readonly offer?: Offer;
  readonly stopped?: boolean;
  /** Then `host` is its own, and the store sets `seenAt` by its one clock. */
  readonly isInFleet?: boolean;
  readonly load?: NodeLoad;
}
