// The keys of one port, and the search for the one that sealed a first flight or a datagram.
import { BoundedMap } from '../../base/bounded-map.ts';
import { CANDIDATE, CIPHERS } from '../../crypto/ciphers.ts';
import { primitives } from '../../crypto/primitives.ts';
import { core } from '../../net/core.ts';
import { borrowScratch, returnScratch } from '../../net/scratch.ts';
import { openSalted, openSession, readIdentity, type SaltedDatagram, type SessionDatagram } from './datagrams.ts';
import { firstPieceBytes, type RequestHead, readRequestHead, requestHeadBytes } from './openings.ts';
import type { Slices } from './search-queue.ts';
import type { Secret } from './secret.ts';
import { IDENTITY_BYTES, identityOf, identitySubkey, type SaltMark } from './subkeys.ts';
import { FROM_CLIENT } from './timestamp.ts';

const MAX_REMEMBERED_HOSTS = 16_384;
const MAX_KEYS_OF_A_HOST = 8;
/** A `sealedBytes` too short for a tag, which makes `findKey` pass over the key. */
const NOT_BY_TRIAL = 1;
/** Up to this many keys are tried on arrival. More would let junk hold up the loop, so their search is sliced. */
const MAX_KEYS_AT_ONCE = 16;
/** The keys of a slice, for a short message. A trial on the portable path costs some thirty times as much. */
const SLICE_KEYS = core ? 256 : 8;
/** A datagram of this size makes a trial about twice as dear. */
const BYTES_OF_A_TRIAL = 2048;
/** A 2022 datagram is tried from JavaScript. */
const SESSION_TRIAL_COST = 4;
/** So is every key for another protocol, with a derivation in a call of its own. */
const FOREIGN_TRIAL_COST = core ? 8 : 1;

export interface Key {
  readonly id: string;
  readonly secret: Secret;
  readonly index: number;
  /** Made on first use. */
  mark?: SaltMark;
  /** It has left its ring. */
  isRevoked?: boolean;
}

/** The users behind one identity key, by their identity in hex. Several ids may have one password. */
interface IdentityGroup {
  readonly identityKey: Buffer;
  readonly users: Map<string, Key[]>;
}

export interface Found<T> {
  readonly key: Key;
  readonly opened: T;
}

export type FoundDatagram = Found<SaltedDatagram | SessionDatagram>;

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

/** Keys that could be judged on the first `tried` bytes are not tried again, however slowly a flight arrives. */
function openStream(key: Key | undefined, bytes: Buffer, tried: number): Found<RequestHead> | undefined {
  const opened = key && !key.isRevoked && requestHeadBytes(key.secret) > tried && readRequestHead(key.secret, bytes);
  return opened ? { key, opened } : undefined;
}

type Attempt<T> = (key: Key) => T | undefined;

export function openBy<T>(key: Key | undefined, attempt: Attempt<T>): Found<T> | undefined {
  const opened = key && !key.isRevoked && attempt(key);
  return opened ? { key, opened } : undefined;
}

/** Throws if it is the key's, and malformed. */
export function openDatagram(key: Key | undefined, sealed: Buffer, out: Buffer): FoundDatagram | undefined {
  if (!key || key.isRevoked) return undefined;
  const { secret } = key;
  const opened =
    secret.method.edition === 2017 ? openSalted(secret, sealed, out) : openSession(secret, FROM_CLIENT, sealed, out);
  return opened && { key, opened };
}

/** The key, if it sealed the datagram, well formed or not. */
function sealerOf(key: Key | undefined, sealed: Buffer): Key | undefined {
  const out = borrowScratch();
  try {
    return openDatagram(key, sealed, out)?.key;
  } catch {
    return key;
  } finally {
    returnScratch(out);
  }
}

/**
 * Tries the keys last used from the client's address, then identity headers, then all, most recently used first.
 * While it `isLarge`, the `findFor` methods leave that last step to the `searchFor` ones.
 */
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
  /** The keys without an identity header, and those of them that are of the 2022 edition. */
  private trialKeys = 0;
  private sessionKeys = 0;
  private readonly headLengths = new Set<number>();

  constructor(secrets: readonly { id: string; secret: Secret }[]) {
    this.makeRoom(secrets.length);
    for (const { id, secret } of secrets) this.add(id, secret);
  }

  get isLarge(): boolean {
    return this.trialKeys > MAX_KEYS_AT_ONCE;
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
    if (identityKeys.length === 0) {
      this.trialKeys++;
      this.headLengths.add(requestHeadBytes(secret));
    }
    if (plainSessionKey(key)) this.sessionKeys++;
    this.changeTwins(secret, (twins) => [key, ...twins]);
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
    if (secret.identityKeys.length === 0) this.trialKeys--;
    if (plainSessionKey(key)) this.sessionKeys--;
    this.changeTwins(secret, (twins) => twins.filter((twin) => twin !== key));
  }

  /** For a protocol whose clients say who they are. */
  withId(id: string): Key | undefined {
    return this.byId.get(id);
  }

  knows(host: string): boolean {
    return this.byHost.has(host);
  }

  findForStream(host: string, bytes: Buffer, tried: number): Found<RequestHead> | undefined {
    const open = (key: Key | undefined): Found<RequestHead> | undefined => openStream(key, bytes, tried);
    return (
      firstOf(this.byHost.get(host), open) ??
      firstOf(this.groups, (group) => open(streamUser(group, bytes))) ??
      (this.triesAtOnce() ? this.tryOn(this.streamTable, this.order, bytes, tried, open) : undefined)
    );
  }

  /** Whether a flight that has grown from `tried` to `length` bytes has become long enough for more keys. */
  needsSearch(tried: number, length: number): boolean {
    return this.isLarge && [...this.headLengths].some((head) => head > tried && head <= length);
  }

  /** `bytes` has to last. */
  searchForStream(host: string, bytes: Buffer, tried: number): Slices<Found<RequestHead>> {
    const open = (key: Key | undefined): Found<RequestHead> | undefined => openStream(key, bytes, tried);
    return this.search(host, 1, open, (slice) => this.tryOn(this.streamTable, slice, bytes, tried, open));
  }

  findForDatagram(host: string, sealed: Buffer, out: Buffer): FoundDatagram | undefined {
    const open = (key: Key | undefined): FoundDatagram | undefined => openDatagram(key, sealed, out);
    return (
      firstOf(this.byHost.get(host), open) ??
      firstOf(this.groups, ({ identityKey, users }) => open(users.get(readIdentity(identityKey, sealed) ?? '')?.[0])) ??
      (this.triesAtOnce() ? this.tryOnDatagram(this.order, sealed, open) : undefined)
    );
  }

  /** `sealed` has to last. */
  searchForDatagram(host: string, sealed: Buffer): Slices<Key> {
    const open = (key: Key | undefined): Key | undefined => sealerOf(key, sealed);
    const cost = (this.sessionKeys > 0 ? SESSION_TRIAL_COST : 1) + sealed.length / BYTES_OF_A_TRIAL;
    return this.search(host, cost, open, (slice) => this.tryOnDatagram(slice, sealed, open));
  }

  /** Whether `findBy` leaves keys to `searchBy`. Identity headers spare another protocol no trial. */
  get isLargeForOthers(): boolean {
    return this.order.length > MAX_KEYS_AT_ONCE;
  }

  /** For another protocol's trial of the same keys, in the same order. */
  findBy<T>(host: string, attempt: Attempt<T>): Found<T> | undefined {
    const open = (key: Key | undefined): Found<T> | undefined => openBy(key, attempt);
    return (
      firstOf(this.byHost.get(host), open) ??
      (this.isLargeForOthers ? undefined : firstOf(this.order, (index) => open(this.keys[index])))
    );
  }

  /** `length` is that of the message. */
  searchBy<T>(host: string, length: number, attempt: Attempt<T>): Slices<Found<T>> {
    const open = (key: Key | undefined): Found<T> | undefined => openBy(key, attempt);
    const cost = FOREIGN_TRIAL_COST + length / BYTES_OF_A_TRIAL;
    return this.search(host, cost, open, (slice) => firstOf(slice, (index) => open(this.keys[index])));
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

  private triesAtOnce(): boolean {
    return this.trialKeys > 0 && !this.isLarge;
  }

  private *search<T>(
    host: string,
    cost: number,
    open: (key: Key) => T | undefined,
    trySlice: (slice: Uint32Array) => T | undefined,
  ): Slices<T> {
    // A copy, since a key that moved to the front between two slices would be missed.
    const order = this.order.slice();
    const size = Math.ceil(SLICE_KEYS / cost);
    let known: Key[] | undefined;
    for (let at = 0; at < order.length; at += size) {
      if (at > 0) yield;
      // A client opens several connections at once, and the first to be found spares the others their search.
      const latest = this.byHost.get(host);
      const found = (latest === known ? undefined : firstOf(latest, open)) ?? trySlice(order.subarray(at, at + size));
      if (found) return found;
      known = latest;
    }
    return undefined;
  }

  private tryOn<T>(
    table: Buffer,
    order: Uint32Array,
    bytes: Buffer,
    tried: number,
    open: (key: Key | undefined) => T | undefined,
  ): T | undefined {
    const index = primitives.findKey(table, order, bytes, tried);
    if (index < 0) return undefined;
    // A key that was removed during a search is still in the table, and its twin may follow.
    if (this.keys[index]) return open(this.keys[index]);
    return this.tryOn(table, order.subarray(order.indexOf(index) + 1), bytes, tried, open);
  }

  private tryOnDatagram<T>(
    order: Uint32Array,
    sealed: Buffer,
    open: (key: Key | undefined) => T | undefined,
  ): T | undefined {
    return (
      this.tryOn(this.datagramTable, order, sealed, 0, open) ??
      (this.sessionKeys > 0 ? firstOf(order, (index) => open(plainSessionKey(this.keys[index]))) : undefined)
    );
  }

  private makeRoom(keys: number): void {
    this.room = new Uint32Array(keys);
    this.room.set(this.order);
    this.streamTable = grown(this.streamTable, keys);
    this.datagramTable = grown(this.datagramTable, keys);
  }

  /** Changes the list of the keys that have this secret, if it has an identity key. */
  private changeTwins({ key, identityKeys: [identityKey] }: Secret, change: (twins: Key[]) => Key[]): void {
    if (!identityKey) return;
    const known = this.groups.find((group) => group.identityKey.equals(identityKey));
    const group: IdentityGroup = known ?? { identityKey, users: new Map() };
    const identity = identityOf(key).toString('hex');
    const twins = change(group.users.get(identity) ?? []);
    if (twins.length > 0) group.users.set(identity, twins);
    else group.users.delete(identity);
    if (!known) this.groups = [...this.groups, group];
    else if (group.users.size === 0) this.groups = this.groups.filter((other) => other !== group);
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
  return users.get(block.toString('hex'))?.[0];
}

/** The key, if it is of the 2022 edition and has no identity header to be found by. */
function plainSessionKey(key: Key | undefined): Key | undefined {
  return key?.secret.method.edition === 2022 && key.secret.identityKeys.length === 0 ? key : undefined;
}
