// The keys of one port, and the search for the one that sealed a first flight or a datagram.
import { BoundedMap } from '../../base/bounded-map.ts';
import { CANDIDATE, CIPHERS } from '../../crypto/ciphers.ts';
import { primitives } from '../../crypto/primitives.ts';
import { openSalted, openSession, readIdentity, type SaltedDatagram, type SessionDatagram } from './datagrams.ts';
import { firstPieceBytes, type RequestHead, readRequestHead, requestHeadBytes } from './openings.ts';
import type { Secret } from './secret.ts';
import { IDENTITY_BYTES, identityOf, identitySubkey, type SaltMark } from './subkeys.ts';
import { FROM_CLIENT } from './timestamp.ts';

const MAX_REMEMBERED_HOSTS = 16_384;
const MAX_KEYS_OF_A_HOST = 8;
/** A `sealedBytes` too short for a tag, which makes `findKey` pass over the key. */
const NOT_BY_TRIAL = 1;

export interface Key {
  readonly id: string;
  readonly secret: Secret;
  readonly index: number;
  /** Made on first use. */
  mark?: SaltMark;
}

/** The users behind one identity key, by their identity in hex. */
interface IdentityGroup {
  readonly identityKey: Buffer;
  readonly users: Map<string, Key>;
}

export interface Found<T> {
  readonly key: Key;
  readonly opened: T;
}

const block = Buffer.allocUnsafeSlow(IDENTITY_BYTES);

function candidateTable(keys: readonly Key[], sealedBytes: (secret: Secret) => number): Buffer {
  const table = Buffer.alloc(keys.length * CANDIDATE.bytes);
  for (const { secret, index } of keys) {
    const at = index * CANDIDATE.bytes;
    table[at + CANDIDATE.keyBytes] = secret.key.copy(table, at);
    table[at + CANDIDATE.cipher] = CIPHERS.indexOf(secret.method.cipher);
    table[at + CANDIDATE.usesBlake3] = secret.method.edition === 2022 ? 1 : 0;
    table[at + CANDIDATE.sealedBytes] = sealedBytes(secret);
  }
  return table;
}

function identityGroups(keys: readonly Key[]): IdentityGroup[] {
  const groups = new Map<string, IdentityGroup>();
  for (const key of keys) {
    const [identityKey] = key.secret.identityKeys;
    if (!identityKey) continue;
    const group = groups.get(identityKey.toString('hex')) ?? { identityKey, users: new Map() };
    groups.set(identityKey.toString('hex'), group);
    group.users.set(identityOf(key.secret.key).toString('hex'), key);
  }
  return [...groups.values()];
}

function openRequestDatagram(key: Key, sealed: Buffer, out: Buffer): SaltedDatagram | SessionDatagram | undefined {
  const { secret } = key;
  return secret.method.edition === 2017
    ? openSalted(secret, sealed, out)
    : openSession(secret, FROM_CLIENT, sealed, out);
}

/** Tries the keys last used from the client's address, then identity headers, then all, most recently used first. */
export class KeyRing {
  /** With this many bytes, every key has had its chance at a first flight. */
  readonly longestHead: number;
  private readonly keys: readonly Key[];
  private readonly order: Uint32Array;
  private readonly byHost = new BoundedMap<string, Key[]>(MAX_REMEMBERED_HOSTS);
  private readonly groups: readonly IdentityGroup[];
  private readonly streamTable: Buffer;
  private readonly datagramTable: Buffer;
  private readonly hasSessionKeys: boolean;

  constructor(secrets: readonly { id: string; secret: Secret }[]) {
    const keys = secrets.map(({ id, secret }, index): Key => ({ id, secret, index, mark: undefined }));
    this.keys = keys;
    this.order = Uint32Array.from(keys.keys());
    this.groups = identityGroups(keys);
    this.longestHead = keys.reduce((most, { secret }) => Math.max(most, requestHeadBytes(secret)), 1);
    this.streamTable = candidateTable(keys, ({ method, identityKeys }) =>
      identityKeys.length > 0 ? NOT_BY_TRIAL : firstPieceBytes(method),
    );
    this.datagramTable = candidateTable(keys, ({ method }) => (method.edition === 2017 ? 0 : NOT_BY_TRIAL));
    this.hasSessionKeys = keys.some(({ secret }) => secret.method.edition === 2022);
  }

  /** Keys that could be judged on the first `tried` bytes are not tried again, however slowly a flight arrives. */
  findForStream(host: string, bytes: Buffer, tried: number): Found<RequestHead> | undefined {
    const open = (key: Key | undefined): Found<RequestHead> | undefined => {
      const opened = key && requestHeadBytes(key.secret) > tried && readRequestHead(key.secret, bytes);
      return opened ? { key, opened } : undefined;
    };
    return (
      firstOf(this.byHost.get(host), open) ??
      firstOf(this.groups, (group) => open(streamUser(group, bytes))) ??
      open(this.keys[primitives.findKey(this.streamTable, this.order, bytes, tried)])
    );
  }

  findForDatagram(host: string, sealed: Buffer, out: Buffer): Found<SaltedDatagram | SessionDatagram> | undefined {
    const open = (key: Key | undefined): Found<SaltedDatagram | SessionDatagram> | undefined => {
      const opened = key && openRequestDatagram(key, sealed, out);
      return opened ? { key, opened } : undefined;
    };
    return (
      firstOf(this.byHost.get(host), open) ??
      firstOf(this.groups, ({ identityKey, users }) => open(users.get(readIdentity(identityKey, sealed) ?? ''))) ??
      open(this.keys[primitives.findKey(this.datagramTable, this.order, sealed, 0)]) ??
      (this.hasSessionKeys ? firstOf(this.order, (index) => open(plainSessionKey(this.keys[index]))) : undefined)
    );
  }

  /** Call it only for a request that is no replay, or a prober could choose the order. */
  markUsed(key: Key, host: string): void {
    const known = this.byHost.get(host);
    if (known?.[0] !== key) {
      this.byHost.set(host, [key, ...(known ?? []).filter((other) => other !== key)].slice(0, MAX_KEYS_OF_A_HOST));
    }
    const { order } = this;
    if (order[0] === key.index) return;
    order.copyWithin(1, 0, order.indexOf(key.index));
    order[0] = key.index;
  }
}

function firstOf<Item, T>(items: Iterable<Item> | undefined, attempt: (item: Item) => T | undefined): T | undefined {
  for (const item of items ?? []) {
    const result = attempt(item);
    if (result) return result;
  }
  return undefined;
}

function streamUser({ identityKey, users }: IdentityGroup, bytes: Buffer): Key | undefined {
  const saltBytes = identityKey.length;
  if (bytes.length < saltBytes + IDENTITY_BYTES) return undefined;
  primitives.decryptBlock(identitySubkey(identityKey, bytes.subarray(0, saltBytes)), bytes.subarray(saltBytes), block);
  return users.get(block.toString('hex'));
}

/** The key, if it is of the 2022 edition and has no identity header to be found by. */
function plainSessionKey(key: Key | undefined): Key | undefined {
  return key?.secret.method.edition === 2022 && key.secret.identityKeys.length === 0 ? key : undefined;
}
