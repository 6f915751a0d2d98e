// What the management API, the public endpoint and the commands work with.
import type { Log } from '../base/log.ts';
import type { Key, NodeReport, Settings } from './model.ts';
import type { Store } from './store/store.ts';

export interface Standing {
  readonly key: Key;
  readonly settings: Settings;
  /** The bytes that count against its limit. */
  readonly used: number;
}

export interface Operator {
  readonly store: Store;
  readonly log: Log;
  /** Where links point: this process if it serves, or else a healthy node, or the one that was seen last. */
  node(): Promise<NodeReport>;
  /** Resolves once the running server, if there is one, has put every earlier write into effect. */
  settled(): Promise<void>;
  /** Whether keys can be served on that port: it is one of ours already, or free. */
  canServe(port: number): Promise<boolean>;
  /** The key with that token, as a running node knows it without the store. */
  recall?(token: string): Standing | undefined;
}
