// What a server remembers in order to know a replay. All inbounds and all workers share it, and it outlasts reloads.
import { lock, unlock } from '../../base/lock.ts';
import { primitives } from '../../crypto/primitives.ts';
import { fillRandom } from '../../crypto/random.ts';
import { RecentTable } from '../../crypto/recent.ts';
import { acceptPacket, WINDOW_WORDS } from '../../crypto/replay-window.ts';
import { SaltFilter } from '../../crypto/salt-filter.ts';
import type { SessionDatagram } from './datagrams.ts';
import type { Key } from './key-ring.ts';
import { SaltMark } from './subkeys.ts';
import { STAMP_LIFE_MS } from './timestamp.ts';

export const HISTORY_SALTS = 2 ** 20;
const DATAGRAM_SALTS = 2 ** 18;
const STAMPED_SALTS = { periodMs: STAMP_LIFE_MS, most: 2 ** 20, mostForAnOwner: 2 ** 19, valueWords: 0 };
const SESSIONS = { periodMs: STAMP_LIFE_MS, most: 2 ** 17, mostForAnOwner: 2 ** 15, valueWords: WINDOW_WORDS };

/** A filter of HISTORY_SALTS that other machines add to as well. */
export interface FleetSalts {
  readonly key: Uint8Array;
  readonly memory: SharedArrayBuffer;
}

/** What threads pass on in order to share one `Replays`. A lone one allocates each part when it first needs it. */
export interface ReplayMemory {
  readonly key: Uint8Array;
  readonly history: SharedArrayBuffer;
  readonly datagramSalts: SharedArrayBuffer;
  readonly datagramIvs: SharedArrayBuffer;
  readonly stampedSalts: SharedArrayBuffer;
  readonly windows: SharedArrayBuffer;
  readonly ivLock: SharedArrayBuffer;
}

const digest = Buffer.allocUnsafeSlow(20);
const digestWords = new Int32Array(digest.buffer, 0, 4);
const sessionId = new Int32Array(4);

/** The word that eight hex digits spell. */
function hexWord(hex: string, from: number): number {
  let word = 0;
  for (let at = from; at < from + 8; at++) {
    const code = hex.charCodeAt(at);
    word = (word << 4) | ((code & 15) + 9 * (code >> 6));
  }
  return word;
}

function markOf(key: Key): SaltMark | undefined {
  if (!key.mark && SaltMark.fits(key.secret)) key.mark = new SaltMark(key.secret);
  return key.mark;
}

export class Replays {
  /** The salts of 2017 datagrams, sent and received. Apart, so that they cannot flush the history. */
  readonly datagramSalts: SaltFilter;
  private readonly history: SaltFilter;
  private readonly memory: ReplayMemory | undefined;
  private fleet: SaltFilter | undefined;
  private stampedSalts: RecentTable | undefined;
  private windows: RecentTable | undefined;
  /** Anyone can make a stream cipher's datagram, so these must not flush the salts above. */
  private datagramIvs: SaltFilter | undefined;
  /** Makes one step of asking one filter and adding to the other. */
  private readonly ivLock: Int32Array;
  private readonly owners = new WeakMap<Key, Int32Array>();
  private readonly startedAt = performance.now();

  static allocate(history: SaltFilter = new SaltFilter(HISTORY_SALTS)): ReplayMemory {
    return {
      key: Uint8Array.from(history.key),
      history: history.memory,
      datagramSalts: new SaltFilter(DATAGRAM_SALTS).memory,
      datagramIvs: new SaltFilter(DATAGRAM_SALTS).memory,
      stampedSalts: RecentTable.allocate(STAMPED_SALTS),
      windows: RecentTable.allocate(SESSIONS),
      ivLock: new SharedArrayBuffer(4),
    };
  }

  static on(memory: ReplayMemory): Replays {
    return new Replays(new SaltFilter(HISTORY_SALTS, Buffer.from(memory.key), memory.history), memory);
  }

  /** `history` holds the salts of connections. It is the part that may have come from disk. */
  constructor(history: SaltFilter = new SaltFilter(HISTORY_SALTS), memory?: ReplayMemory) {
    this.history = history;
    this.memory = memory;
    this.datagramSalts = new SaltFilter(DATAGRAM_SALTS, history.key, memory?.datagramSalts);
    this.datagramIvs = memory && new SaltFilter(DATAGRAM_SALTS, history.key, memory.datagramIvs);
    this.ivLock = new Int32Array(memory?.ivLock ?? new SharedArrayBuffer(4));
  }

  /** A connection then has to be new to the other machines too. */
  joining(salts: FleetSalts | undefined): this {
    this.fleet = salts && new SaltFilter(HISTORY_SALTS, Buffer.from(salts.key), salts.memory);
    return this;
  }

  /** Checks and records the salt of a request that has authenticated, and whose time is right. */
  admitStream(key: Key, salt: Buffer): boolean {
    if (key.secret.method.edition === 2017) return !markOf(key)?.isOn(salt) && this.admitNonce(salt);
    if (!this.admitStamped(key, salt) || this.fleet?.add(salt) === false) return false;
    // The exact set starts empty, so the history answers for what came just before a restart.
    return this.history.add(salt) || performance.now() - this.startedAt > STAMP_LIFE_MS;
  }

  /** Checks and records the nonce of either direction of a Brook connection. */
  admitNonce(nonce: Buffer): boolean {
    return this.history.add(nonce) && this.fleet?.add(nonce) !== false;
  }

  /** Whether it is marked as the salt of one of our own responses. */
  isReflected(key: Key, salt: Buffer): boolean {
    return key.secret.method.edition === 2017 && markOf(key)?.isOn(salt) === true;
  }

  /** For a stream cipher, whose connections and datagrams look alike: either could be replayed as the other. */
  admitIv(iv: Buffer, network: 'tcp' | 'udp'): boolean {
    if (network === 'udp') this.datagramIvs ??= new SaltFilter(DATAGRAM_SALTS);
    const own = network === 'tcp' ? this.history : (this.datagramIvs as SaltFilter);
    const other = network === 'tcp' ? this.datagramIvs : this.history;
    const ticket = lock(this.ivLock, 0);
    const isFresh = !other?.has(iv) && own.add(iv);
    unlock(this.ivLock, 0, ticket);
    return isFresh && (network === 'tcp' ? this.fleet?.add(iv) !== false : !this.fleet?.has(iv));
  }

  admitPacket(key: Key, { session, packet }: SessionDatagram): boolean {
    this.windows ??= new RecentTable(SESSIONS, this.memory?.windows);
    const { windows } = this;
    const owner = this.ownerOf(key);
    const high = hexWord(session, 0);
    const low = hexWord(session, 8);
    // Multiplied by secret numbers, so that a client cannot choose ids that crowd one bucket.
    const spread = Math.imul(high, (owner[1] as number) | 1) + Math.imul(low, (owner[2] as number) | 1);
    sessionId[0] = (spread >>> 17) | ((owner[0] as number) << 15);
    sessionId[1] = owner[3] as number;
    sessionId[2] = high;
    sessionId[3] = low;
    windows.enter();
    const at = windows.find(sessionId) || windows.add(owner, sessionId);
    const isFresh = at !== 0 && acceptPacket(windows.words, windows.floats, at, packet);
    windows.leave();
    return isFresh;
  }

  /** A salt for a response, which `admitStream` will never take for a request's. */
  newServerSalt(key: Key): Buffer {
    const { keyBytes, edition } = key.secret.method;
    const salt = Buffer.allocUnsafe(keyBytes);
    fillRandom(salt, 0, keyBytes);
    const mark = markOf(key);
    if (mark) mark.put(salt);
    else if (edition === 2017) this.history.add(salt);
    return salt;
  }

  private admitStamped(key: Key, salt: Buffer): boolean {
    this.stampedSalts ??= new RecentTable(STAMPED_SALTS, this.memory?.stampedSalts);
    const owner = this.ownerOf(key);
    primitives.hmacSha1(this.history.key, salt, digest);
    this.stampedSalts.enter();
    const isFresh = this.stampedSalts.find(digestWords) === 0 && this.stampedSalts.add(owner, digestWords) !== 0;
    this.stampedSalts.leave();
    return isFresh;
  }

  /** The same four words for a key's id in every thread. */
  private ownerOf(key: Key): Int32Array {
    let owner = this.owners.get(key);
    if (!owner) {
      primitives.hmacSha1(this.history.key, Buffer.from(key.id), digest);
      owner = digestWords.slice();
      this.owners.set(key, owner);
    }
    return owner;
  }
}
