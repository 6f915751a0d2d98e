// Finds the key of a first flight or a datagram: on arrival where that is cheap, and otherwise through the queue.
import type { Counters } from '../../base/counters.ts';
import type { Arrival } from '../../net/inbound.ts';
import { gatherOpening, type Opening } from '../../net/opening.ts';
import type { PacketConn, Peer } from '../../net/packets.ts';
import { borrowScratch, copyOf, returnScratch } from '../../net/scratch.ts';
import type { Stream } from '../../net/stream.ts';
import { type Found, type FoundDatagram, type KeyRing, openDatagram } from './key-ring.ts';
import { type RequestHead, requestHeadBytes } from './openings.ts';
import { queueSearch } from './search-queue.ts';

type Head = Found<RequestHead>;
/** `found` is borrowed. */
type DatagramTaker = (found: FoundDatagram | undefined, size: number, from: Peer, socket: PacketConn) => void;

export class KeyFinder {
  private readonly ring: KeyRing;
  private readonly counters: Counters;
  private readonly takeDatagram: DatagramTaker;
  private isClosed = false;

  constructor(ring: KeyRing, counters: Counters, takeDatagram: DatagramTaker) {
    this.ring = ring;
    this.counters = counters;
    this.takeDatagram = takeDatagram;
  }

  /** Drops the datagrams that wait, which would otherwise open mappings for an inbound that is gone. */
  close(): void {
    this.isClosed = true;
  }

  /** `tried` and `searched` are for itself: the bytes that a queued search was given, and what came of it. */
  readHead(raw: Stream, arrival: Arrival, tried = 0, searched?: Head): Promise<Opening<Head | undefined>> {
    const { ring } = this;
    const { tallies } = this.counters;
    let unsearched: Buffer | undefined;
    const opening = gatherOpening<Head | undefined>(raw, arrival, ring.longestHead, (bytes) => {
      const startedAt = tallies.searchClock();
      const found = searched ?? ring.findForStream(arrival.source.host, bytes, tried);
      if (!found && ring.needsSearch(tried, bytes.length)) {
        // Taking nothing leaves the stream paused, with all its bytes put back.
        unsearched = copyOf(bytes);
        return { value: undefined, end: 0 };
      }
      if (bytes.length > tried && (found || bytes.length >= ring.longestHead)) {
        tallies.noteSearch('tcp', found !== undefined, tallies.searchClock() - startedAt);
      }
      tried = Math.max(tried, bytes.length);
      return found && { value: found, end: requestHeadBytes(found.key.secret) };
    });
    return opening.then((first) => (unsearched ? this.searchForHead(raw, arrival, unsearched, tried) : first));
  }

  readDatagram(sealed: Buffer, from: Peer, socket: PacketConn): void {
    const { tallies } = this.counters;
    const out = borrowScratch();
    try {
      const startedAt = tallies.searchClock();
      const found = this.ring.findForDatagram(from.host, sealed, out);
      if (found || !this.ring.isLarge) {
        tallies.noteSearch('udp', found !== undefined, tallies.searchClock() - startedAt);
        this.takeDatagram(found, sealed.length, from, socket);
      } else this.searchForDatagram(copyOf(sealed), from, socket);
    } finally {
      returnScratch(out);
    }
  }

  /** A client that is shed goes on as one whose key is unknown, so that it meets the same silence. */
  private searchForHead(
    raw: Stream,
    arrival: Arrival,
    bytes: Buffer,
    tried: number,
  ): Promise<Opening<Head | undefined>> {
    const { ring, counters } = this;
    const { host } = arrival.source;
    const startedAt = counters.tallies.searchClock();
    return new Promise<Head | undefined>((resolve) =>
      queueSearch('tcp', host, ring.knows(host), {
        slices: ring.searchForStream(host, bytes, tried),
        heldBytes: raw.unreadBytes,
        isAbandoned: () => raw.closed,
        finish(found, isShed) {
          if (isShed) counters.add('shadowsocks.shedSearch');
          else if (found || bytes.length >= ring.longestHead) {
            counters.tallies.noteSearch('tcp', found !== undefined, counters.tallies.searchClock() - startedAt);
          }
          resolve(found);
        },
      }),
    ).then((found) => this.readHead(raw, arrival, bytes.length, found));
  }

  private searchForDatagram(sealed: Buffer, from: Peer, socket: PacketConn): void {
    const { ring, counters } = this;
    const startedAt = counters.tallies.searchClock();
    queueSearch('udp', from.host, ring.knows(from.host), {
      slices: ring.searchForDatagram(from.host, sealed),
      heldBytes: sealed.length,
      isAbandoned: () => this.isClosed,
      finish: (key, isShed) => {
        if (isShed) counters.add('shadowsocks.shedDatagramSearch');
        else counters.tallies.noteSearch('udp', key !== undefined, counters.tallies.searchClock() - startedAt);
        const out = borrowScratch();
        try {
          this.takeDatagram(openDatagram(key, sealed, out), sealed.length, from, socket);
        } catch {
          counters.add('udp.malformed');
        } finally {
          returnScratch(out);
        }
      },
    });
  }
}
