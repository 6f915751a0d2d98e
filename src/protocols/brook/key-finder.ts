// Finds the key of an opening or a datagram: on arrival where that is cheap, and otherwise through the search queue.
import type { Counters } from '../../base/counters.ts';
import type { Arrival } from '../../net/inbound.ts';
import { type Opening as Gathered, gatherOpening } from '../../net/opening.ts';
import type { PacketConn, Peer } from '../../net/packets.ts';
import { borrowScratch, copyOf, returnScratch } from '../../net/scratch.ts';
import type { Stream } from '../../net/stream.ts';
import { type Found, type KeyRing, openBy } from '../shadowsocks/key-ring.ts';
import { queueSearch } from '../shadowsocks/search-queue.ts';
import { type Asked, MAX_FRAME_BYTES, type Opening, type OpeningReader, type Wire } from './wire.ts';

export type FoundDatagram = Found<Asked & { data: Buffer }>;
/** `found` is borrowed. */
type DatagramTaker = (found: FoundDatagram | undefined, size: number, from: Peer, socket: PacketConn) => void;
type Recognized = Found<OpeningReader> | undefined;

function withScratch<T>(task: (out: Buffer) => T): T {
  const out = borrowScratch();
  try {
    return task(out);
  } finally {
    returnScratch(out);
  }
}

export class KeyFinder {
  private readonly ring: KeyRing;
  private readonly wire: Wire;
  private readonly counters: Counters;
  private readonly takeDatagram: DatagramTaker;
  private isClosed = false;

  constructor(ring: KeyRing, wire: Wire, counters: Counters, takeDatagram: DatagramTaker) {
    this.ring = ring;
    this.wire = wire;
    this.counters = counters;
    this.takeDatagram = takeDatagram;
  }

  /** Drops the datagrams that wait. */
  close(): void {
    this.isClosed = true;
  }

  /** The keys are tried once, however slowly the opening arrives. `searched` is for itself: what the queue has found. */
  async readOpening(
    raw: Stream,
    arrival: Arrival,
    searched?: { found: Recognized },
  ): Promise<Gathered<Found<Opening> | undefined>> {
    const { wire, ring } = this;
    const { host } = arrival.source;
    let known = searched?.found;
    let unsearched: Buffer | undefined;
    const gathered = await gatherOpening<Found<Opening> | undefined>(raw, arrival, MAX_FRAME_BYTES, (bytes) => {
      if (bytes.length < wire.proofBytes) return undefined;
      if (!searched) known ??= ring.findBy(host, ({ secret }) => wire.recognize(secret, bytes));
      if (!known && !searched && ring.isLargeForOthers) {
        // Taking nothing leaves the stream paused, with all its bytes put back.
        unsearched = copyOf(bytes.subarray(0, wire.proofBytes));
        return { value: undefined, end: 0 };
      }
      if (!known) return { value: undefined, end: bytes.length };
      const parsed = known.opened(bytes);
      if (!parsed) return undefined;
      const { value: opened, end } = parsed;
      return opened ? { value: { key: known.key, opened }, end } : { value: undefined, end: bytes.length };
    });
    return unsearched ? this.readOpening(raw, arrival, { found: await this.search(raw, host, unsearched) }) : gathered;
  }

  readDatagram(packed: Buffer, from: Peer, socket: PacketConn): void {
    withScratch((out) => {
      const found = this.ring.findBy(from.host, ({ secret }) => this.wire.unpackRequest(secret, packed, out));
      if (found || !this.ring.isLargeForOthers) this.takeDatagram(found, packed.length, from, socket);
      else this.searchForDatagram(copyOf(packed), from, socket);
    });
  }

  /** A client that is shed goes on as one whose key is unknown, so that it meets the same silence. */
  private search(raw: Stream, host: string, proof: Buffer): Promise<Recognized> {
    const { ring, wire, counters } = this;
    return new Promise((resolve) =>
      queueSearch('tcp', host, ring.knows(host), {
        slices: ring.searchBy(host, proof.length, ({ secret }) => wire.recognize(secret, proof)),
        heldBytes: raw.unreadBytes,
        isAbandoned: () => raw.closed,
        finish(found, isShed) {
          if (isShed) counters.add('brook.shedSearch');
          resolve(found);
        },
      }),
    );
  }

  private searchForDatagram(packed: Buffer, from: Peer, socket: PacketConn): void {
    const { ring, wire, counters } = this;
    queueSearch('udp', from.host, ring.knows(from.host), {
      slices: ring.searchBy(from.host, packed.length, ({ secret }) =>
        withScratch((out) => wire.unpackRequest(secret, packed, out) && true),
      ),
      heldBytes: packed.length,
      isAbandoned: () => this.isClosed,
      finish: (sealer, isShed) => {
        if (isShed) counters.add('brook.shedDatagramSearch');
        try {
          withScratch((out) => {
            const found = openBy(sealer?.key, ({ secret }) => wire.unpackRequest(secret, packed, out));
            this.takeDatagram(found, packed.length, from, socket);
          });
        } catch {
          counters.add('udp.malformed');
        }
      },
    });
  }
}
