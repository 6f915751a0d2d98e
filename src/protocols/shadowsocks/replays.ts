// What a server remembers in order to know a replay. One engine's inbounds share it, and it outlasts reloads.
import { fillRandom } from '../../crypto/random.ts';
import { RecentTable } from '../../crypto/recent.ts';
import { ReplayWindow } from '../../crypto/replay-window.ts';
import { SaltFilter } from '../../crypto/salt-filter.ts';
import type { SessionDatagram } from './datagrams.ts';
import type { Key } from './key-ring.ts';
import { SaltMark } from './subkeys.ts';
import { STAMP_LIFE_MS } from './timestamp.ts';

export const HISTORY_SALTS = 2 ** 20;
const DATAGRAM_SALTS = 2 ** 18;
// In each STAMP_LIFE_MS, overall and for one key.
const MAX_STAMPED_SALTS = [2 ** 20, 2 ** 19] as const;
const MAX_SESSIONS = [2 ** 17, 2 ** 15] as const;

function markOf(key: Key): SaltMark | undefined {
  if (!key.mark && SaltMark.fits(key.secret)) key.mark = new SaltMark(key.secret);
  return key.mark;
}

export class Replays {
  /** The salts of 2017 datagrams, sent and received. Apart, so that they cannot flush the history. */
  readonly datagramSalts = new SaltFilter(DATAGRAM_SALTS);
  private readonly history: SaltFilter;
  private readonly stampedSalts = new RecentTable<true>(STAMP_LIFE_MS, ...MAX_STAMPED_SALTS);
  private readonly windows = new RecentTable<ReplayWindow>(STAMP_LIFE_MS, ...MAX_SESSIONS);
  /** Anyone can make a stream cipher's datagram, so these must not flush the salts above. */
  private datagramIvs: SaltFilter | undefined;
  private readonly startedAt = performance.now();

  /** `history` holds the salts of connections. It is the part that may have come from disk. */
  constructor(history: SaltFilter = new SaltFilter(HISTORY_SALTS)) {
    this.history = history;
  }

  /** Checks and records the salt of a request that has authenticated, and whose time is right. */
  admitStream(key: Key, salt: Buffer): boolean {
    if (key.secret.method.edition === 2017) return !markOf(key)?.isOn(salt) && this.history.add(salt);
    const id = salt.toString('latin1');
    if (this.stampedSalts.get(id) || !this.stampedSalts.add(key.id, id, true)) return false;
    // The exact set starts empty, so the history answers for what came just before a restart.
    return this.history.add(salt) || performance.now() - this.startedAt > STAMP_LIFE_MS;
  }

  /** Checks and records the nonce of either direction of a Brook connection. */
  admitNonce(nonce: Buffer): boolean {
    return this.history.add(nonce);
  }

  /** Whether it is marked as the salt of one of our own responses. */
  isReflected(key: Key, salt: Buffer): boolean {
    return key.secret.method.edition === 2017 && markOf(key)?.isOn(salt) === true;
  }

  /** For a stream cipher, whose connections and datagrams look alike: either could be replayed as the other. */
  admitIv(iv: Buffer, network: 'tcp' | 'udp'): boolean {
    if (network === 'tcp') return !this.datagramIvs?.has(iv) && this.history.add(iv);
    this.datagramIvs ??= new SaltFilter(DATAGRAM_SALTS);
    return !this.history.has(iv) && this.datagramIvs.add(iv);
  }

  admitPacket(key: Key, { session, packet }: SessionDatagram): boolean {
    const id = `${session}${key.id}`;
    let window = this.windows.get(id);
    if (!window) {
      window = new ReplayWindow();
      if (!this.windows.add(key.id, id, window)) return false;
    }
    return window.accept(packet);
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
}
