// Turns TCP packets around, so that the kernel's own TCP ends each connection at our listener:
//   client → target   becomes   peer:port → listener
//   listener → peer:port   becomes   target → client
import { Deadlines, Waiter } from '../../base/deadlines.ts';
import type { Address } from '../../net/address.ts';
import { KEEP_ALIVE_SECONDS } from '../../net/sockets/types.ts';
import { endsOf, FLAGS, flagsOf, type Layout, readAddresses, readdress, readEnds, reversed } from './packets.ts';

const FIRST_PORT = 1024;
/** The listener's keep-alive passes through here, so only a dead connection is silent for this long. */
const OPEN_MS = 5 * KEEP_ALIVE_SECONDS * 1000;
/** As long as the kernel's TIME-WAIT. */
const BRIEF_MS = 60_000;

// What has been seen of a connection.
const ANSWERED = 1;
const CONFIRMED = 2;
const CLIENT_ENDED = 4;
const LISTENER_ENDED = 8;
const BOTH_ENDED = CLIENT_ENDED | LISTENER_ENDED;

export interface Connection {
  readonly source: Address;
  readonly target: Address;
}

class Entry extends Waiter implements Connection {
  readonly source: Address;
  readonly target: Address;
  readonly port: number;
  /** The ends of the client's packets as they come, and as they go on. Then those of the listener's. */
  readonly ends: readonly [string, string, string, string];
  readonly onDeadline: () => void;
  seen = 0;

  constructor([source, target]: [Address, Address], port: number, before: string, after: string, forget: () => void) {
    super();
    this.source = source;
    this.target = target;
    this.port = port;
    this.ends = [before, after, reversed(after), reversed(before)];
    this.onDeadline = forget;
  }
}

/** For one family. It holds as many connections as it has ports. */
export class Nat {
  private readonly peer: string;
  private readonly listener: Address;
  /** The source's and the destination's address of every packet from the listener. */
  private readonly returning: string;
  private readonly byEnds = new Map<string, Entry>();
  private readonly byPort = new Map<number, Entry>();
  private readonly open = new Deadlines<Entry>(OPEN_MS);
  /** Those that are opening or over. They give way when the table is full. */
  private readonly brief = new Deadlines<Entry>(BRIEF_MS);
  /** A ring of the free ports, so that each rests as long as it can. */
  private readonly free: Uint16Array;
  private firstFree = 0;

  constructor(peer: string, listener: Address, capacity = 0x10000 - FIRST_PORT) {
    this.peer = peer;
    this.listener = listener;
    this.returning = endsOf(listener, { host: peer, port: 0 }).slice(0, -2);
    this.free = new Uint16Array(capacity).map((_, index) => FIRST_PORT + index);
  }

  /** The connection that the listener has accepted from `remote`, if it came through here. */
  find(remote: Address): Connection | undefined {
    return remote.host === this.peer ? this.byPort.get(remote.port) : undefined;
  }

  /** Readdresses the packet, or says why it has to be dropped. */
  turn(packet: Buffer, layout: Layout): 'stray' | 'full' | undefined {
    const ends = readEnds(packet, layout);
    const flags = flagsOf(packet, layout);
    let entry = this.byEnds.get(ends);
    if (!entry) {
      if (flags & FLAGS.reset || ends.startsWith(this.returning)) return 'stray';
      // Even without a SYN: the kernel then resets a connection from before our start, and its program need not wait.
      entry = this.add(packet, layout, ends);
      if (!entry) return 'full';
    }
    const isClients = ends === entry.ends[0];
    this.follow(entry, flags, isClients);
    readdress(packet, layout, entry.ends[isClients ? 1 : 3]);
    return undefined;
  }

  close(): void {
    for (const entry of this.byPort.values()) this.forget(entry);
  }

  private follow(entry: Entry, flags: number, isClients: boolean): void {
    if (flags & FLAGS.syn) {
      if (!isClients) entry.seen = ANSWERED;
    } else if (isClients && flags & FLAGS.ack && entry.seen & ANSWERED) entry.seen |= CONFIRMED;
    if (flags & FLAGS.fin) entry.seen |= isClients ? CLIENT_ENDED : LISTENER_ENDED;
    const isOpen = entry.seen & CONFIRMED && (entry.seen & BOTH_ENDED) !== BOTH_ENDED && !(flags & FLAGS.reset);
    (isOpen ? this.open : this.brief).push(entry);
  }

  private add(packet: Buffer, layout: Layout, ends: string): Entry | undefined {
    if (this.byPort.size === this.free.length) {
      if (!this.brief.first) return undefined;
      this.forget(this.brief.first);
    }
    const port = this.free[this.firstFree] as number;
    this.firstFree = (this.firstFree + 1) % this.free.length;
    const after = endsOf({ host: this.peer, port }, this.listener);
    const entry: Entry = new Entry(readAddresses(packet, layout), port, ends, after, () => this.forget(entry));
    this.byEnds.set(ends, entry).set(entry.ends[2], entry);
    this.byPort.set(port, entry);
    return entry;
  }

  private forget(entry: Entry): void {
    const { free } = this;
    entry.chain?.remove(entry);
    free[(this.firstFree + free.length - this.byPort.size) % free.length] = entry.port;
    this.byEnds.delete(entry.ends[0]);
    this.byEnds.delete(entry.ends[2]);
    this.byPort.delete(entry.port);
  }
}
