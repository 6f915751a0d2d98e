// The one table of UDP mappings, whatever the protocol.
import type { Counters } from '../base/counters.ts';
import type { Tally } from '../base/tally.ts';
import type { Address } from '../net/address.ts';
import type { Mapping, MappingClient, Origin } from '../net/inbound.ts';
import type { PacketConn, PacketHandler } from '../net/packets.ts';
import { SOCKET_BUDGET } from '../net/sockets/descriptors.ts';
import { statusOfAddress } from './refusals.ts';

const TICK_MS = 1000;
const DNS_PORT = 53;
/** Long enough for a stub resolver's retries. */
const DNS_TIMEOUT_MS = 17_000;

export interface MappingLimits {
  readonly timeoutMs: number;
  readonly most: number;
  /** An owner is a key, or else a client's address. */
  readonly mostForAnOwner: number;
}

/** A mapping holds up to two sockets. */
const MOST_MAPPINGS = Math.min(32_768, Math.floor(SOCKET_BUDGET / 3));
const MOST_FOR_AN_OWNER = 4096;

export function mappingLimits({
  timeoutMs = 300_000,
  most = MOST_MAPPINGS,
  mostForAnOwner,
}: Partial<MappingLimits>): MappingLimits {
  return { timeoutMs, most, mostForAnOwner: mostForAnOwner ?? Math.min(MOST_FOR_AN_OWNER, Math.ceil(most / 2)) };
}

class Entry implements Mapping, PacketHandler {
  readonly client: MappingClient;
  readonly owner: string;
  readonly tally: Tally;
  readonly host: string;
  activeAt: number;
  /** Queries still unanswered, for as long as the mapping has carried nothing but DNS. */
  dnsQueries: number | undefined = 0;
  private readonly table: MappingTable;
  private readonly conn: PacketConn;
  private readonly onClosed: () => void;
  private closed = false;

  constructor(
    table: MappingTable,
    owner: string,
    client: MappingClient,
    conn: PacketConn,
    onClosed: () => void,
    origin: Origin | undefined,
  ) {
    this.table = table;
    this.host = origin?.source.host ?? '';
    this.tally = table.counters.tallies.of(origin?.key, this.host);
    this.owner = owner;
    this.client = client;
    this.conn = conn;
    this.onClosed = onClosed;
    this.activeAt = table.now;
    conn.attach(this);
  }

  send(bytes: Buffer, target: Address): void {
    if (this.closed) return;
    if (this.dnsQueries !== undefined) this.dnsQueries = target.port === DNS_PORT ? this.dnsQueries + 1 : undefined;
    if (this.activeAt !== this.table.now) this.table.refresh(this);
    if (this.conn.send(bytes, target)) {
      this.tally.passed++;
      this.tally.udp.target.sent += bytes.length;
    } else {
      this.table.counters.add('udp.dropped');
      this.tally.drop(statusOfAddress(target) ?? 'ERR_WRITE');
    }
  }

  onPacket(bytes: Buffer, from: Address): void {
    if (this.closed) return;
    if (this.activeAt !== this.table.now) this.table.refresh(this);
    this.tally.udp.target.received += bytes.length;
    if (!this.client.reply(bytes, from)) this.table.counters.add('udp.droppedReply');
    if (this.dnsQueries && from.port === DNS_PORT && --this.dnsQueries === 0) this.close();
  }

  onClose(): void {
    this.close();
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.table.remove(this);
    this.conn.close();
    this.onClosed();
  }
}

export class MappingTable {
  readonly counters: Counters;
  limits: MappingLimits;
  /** Advances once a tick, so that a datagram costs neither a look at the clock nor a move in the order. */
  now = 0;
  /** These sets are ordered by last activity. */
  private readonly all = new Set<Entry>();
  private readonly byOwner = new Map<string, Set<Entry>>();
  private timer: NodeJS.Timeout | undefined;

  constructor(counters: Counters, limits: MappingLimits = mappingLimits({})) {
    this.counters = counters;
    this.limits = limits;
  }

  get size(): number {
    return this.all.size;
  }

  /** Takes over `conn`. When there is no room, the mapping that has been idle longest gives way. */
  open(owner: string, client: MappingClient, conn: PacketConn, onClosed: () => void, origin?: Origin): Mapping {
    const own = this.byOwner.get(owner) ?? new Set();
    const full =
      own.size >= this.limits.mostForAnOwner ? own : this.all.size >= this.limits.most ? this.all : undefined;
    if (full) {
      this.counters.add('udp.evicted');
      full.values().next().value?.close();
    }
    if (!this.timer) {
      this.now = performance.now();
      this.timer = setInterval(() => this.tick(), TICK_MS).unref();
    }
    const entry = new Entry(this, owner, client, conn, onClosed, origin);
    this.counters.tallies.mappingsAdded++;
    entry.tally.enter(entry.host);
    this.all.add(entry);
    this.byOwner.set(owner, own.add(entry));
    return entry;
  }

  refresh(entry: Entry): void {
    entry.activeAt = this.now;
    for (const order of [this.all, this.byOwner.get(entry.owner)]) if (order?.delete(entry)) order.add(entry);
  }

  remove(entry: Entry): void {
    this.all.delete(entry);
    this.counters.tallies.mappingsRemoved++;
    entry.tally.leave(entry.host);
    const own = this.byOwner.get(entry.owner);
    if (own?.delete(entry) && own.size === 0) this.byOwner.delete(entry.owner);
  }

  close(): void {
    for (const entry of this.all) entry.close();
    this.stopTicking();
  }

  private tick(): void {
    this.now = performance.now();
    const { timeoutMs } = this.limits;
    for (const entry of this.all) {
      const allowed = entry.dnsQueries === undefined ? timeoutMs : Math.min(timeoutMs, DNS_TIMEOUT_MS);
      // The activity may have come at the end of its tick.
      if (this.now - entry.activeAt >= allowed + TICK_MS) entry.close();
    }
    if (this.all.size === 0) this.stopTicking();
  }

  private stopTicking(): void {
    clearInterval(this.timer);
    this.timer = undefined;
  }
}
