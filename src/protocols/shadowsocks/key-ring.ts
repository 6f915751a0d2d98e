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
  /** It has left its ring. */
  isRevoked?: boolean;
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

function writeCandidate(table: Buffer, { secret, index }: Key, sealedBytes: number): void {
  const at = index * CANDIDATE.bytes;
  table[at + CANDIDATE.keyBytes] = secret.key.copy(table, at);
  table[at + CANDIDATE.cipher] = CIPHERS.indexOf(secret.method.cipher);
  table[at + CANDIDATE.usesBlake3] = secret.method.edition === 2022 ? 1 : 0;
  table[at + CANDIDATE.sealedBytes] = sealedBytes;
}

function grown(table: Buffer, keys: number): Buffer {
  const larger = Buffer.alloc(keys * CANDIDATE.bytes);
  table.copy(larger);
  return larger;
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
  longestHead = 1;
  private readonly keys: (Key | undefined)[] = [];
  private readonly byId = new Map<string, Key>();
  private readonly freeIndexes: number[] = [];
  /** A view of the start of `room`. */
  private order = new Uint32Array(0);
  private room = this.order;
  private readonly byHost = new BoundedMap<string, Key[]>(MAX_REMEMBERED_HOSTS);
  private groups: readonly IdentityGroup[] = [];
  private streamTable: Buffer = Buffer.alloc(0);
  private datagramTable: Buffer = Buffer.alloc(0);
  private sessionKeys = 0;

  constructor(secrets: readonly { id: string; secret: Secret }[]) {
    this.makeRoom(secrets.length);
    for (const { id, secret } of secrets) this.add(id, secret);
  }

  add(id: string, secret: Secret): Key {
    const { length } = this.order;
    if (length === this.room.length) this.makeRoom(2 * length + 1);
    const key: Key = { id, secret, index: this.freeIndexes.pop() ?? length, mark: undefined, isRevoked: false };
    this.keys[key.index] = key;
    this.byId.set(id, key);
    this.order = this.room.subarray(0, length + 1);
    this.order[length] = key.index;
    this.longestHead = Math.max(this.longestHead, requestHeadBytes(secret));

    const { method, identityKeys } = secret;
    writeCandidate(this.streamTable, key, identityKeys.length > 0 ? NOT_BY_TRIAL : firstPieceBytes(method));
    writeCandidate(this.datagramTable, key, method.edition === 2017 ? 0 : NOT_BY_TRIAL);
    if (method.edition === 2022) this.sessionKeys++;
    this.usersBeside(secret)?.set(identityOf(secret.key).toString('hex'), key);
    return key;
  }

  remove(key: Key): void {
    const { secret, index } = key;
    const position = this.order.indexOf(index);
    this.order = this.order.copyWithin(position, position + 1).subarray(0, -1);
    this.keys[index] = undefined;
    if (this.byId.get(key.id) === key) this.byId.delete(key.id);
    this.freeIndexes.push(index);
    key.isRevoked = true;
    if (secret.method.edition === 2022) this.sessionKeys--;
    this.usersBeside(secret)?.delete(identityOf(secret.key).toString('hex'));
    this.groups = this.groups.filter(({ users }) => users.size > 0);
  }

  /** For a protocol whose clients say who they are. */
  withId(id: string): Key | undefined {
    return this.byId.get(id);
  }

  /** Keys that could be judged on the first `tried` bytes are not tried again, however slowly a flight arrives. */
  findForStream(host: string, bytes: Buffer, tried: number): Found<RequestHead> | undefined {
    const open = (key: Key | undefined): Found<RequestHead> | undefined => {
      const opened =
        key && !key.isRevoked && requestHeadBytes(key.secret) > tried && readRequestHead(key.secret, bytes);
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
      const opened = key && !key.isRevoked && openRequestDatagram(key, sealed, out);
      return opened ? { key, opened } : undefined;
    };
    return (
      firstOf(this.byHost.get(host), open) ??
      firstOf(this.groups, ({ identityKey, users }) => open(users.get(readIdentity(identityKey, sealed) ?? ''))) ??
      open(this.keys[primitives.findKey(this.datagramTable, this.order, sealed, 0)]) ??
      (this.sessionKeys > 0 ? firstOf(this.order, (index) => open(plainSessionKey(this.keys[index]))) : undefined)
    );
  }

  /** For another protocol's trial of the same keys, in the same order. */
  findBy<T>(host: string, attempt: (key: Key) => T | undefined): Found<T> | undefined {
    const open = (key: Key | undefined): Found<T> | undefined => {
      const opened = key && !key.isRevoked && attempt(key);
      return opened ? { key, opened } : undefined;
    };
    return firstOf(this.byHost.get(host), open) ?? firstOf(this.order, (index) => open(this.keys[index]));
  }

  /** Call it only for a request that is no replay, or a prober could choose the order. */
  markUsed(key: Key, host: string): void {
    if (key.isRevoked) return;
    const known = this.byHost.get(host);
    if (known?.[0] !== key) {
      this.byHost.set(host, [key, ...(known ?? []).filter((other) => other !== key)].slice(0, MAX_KEYS_OF_A_HOST));
    }
    const { order } = this;
    if (order[0] === key.index) return;
    order.copyWithin(1, 0, order.indexOf(key.index));
    order[0] = key.index;
  }

  private makeRoom(keys: number): void {
    this.room = new Uint32Array(keys);
    this.room.set(this.order);
    this.streamTable = grown(this.streamTable, keys);
    this.datagramTable = grown(this.datagramTable, keys);
  }

  /** The users behind the same identity key, if it has one. */
  private usersBeside({ identityKeys: [identityKey] }: Secret): IdentityGroup['users'] | undefined {
    if (!identityKey) return undefined;
    const known = this.groups.find((group) => group.identityKey.equals(identityKey));
    const group = known ?? { identityKey, users: new Map() };
    if (!known) this.groups = [...this.groups, group];
    return group.users;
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
