import { BoundedMap } from '../../base/bounded-map.ts';
import { Chain } from '../../base/chain.ts';
import type { Counters } from '../../base/counters.ts';
import type { Log } from '../../base/log.ts';
import type { NetworkSet } from '../../net/cidr.ts';
import type { LimitOptions } from '../../net/fields.ts';
import type { Origin, Tab } from '../../net/inbound.ts';
import type { PacketConn } from '../../net/packets.ts';
import type { Stream } from '../../net/stream.ts';
import { type Dial, Meter, type Metered, MeteredPackets, MeteredStream, overLimit } from './meter.ts';
import type { Peers } from './peers.ts';
import type { SourceLimitOptions } from './schema.ts';
import { type Limits, networkSet, type Reporting, Subject } from './subject.ts';
import { MeteredTab } from './tab.ts';
import { type Account, type Kind, Ledger, type Usage } from './usage.ts';
import { UsageFile } from './usage-file.ts';

/** Inbounds that have left the config. Their connections go on, under the limits that they had last. */
const MOST_FORMER_INBOUNDS = 1024;
const NOBODY: readonly Subject[] = [];

type Named<Options> = ReadonlyMap<string, Options>;

export interface LimitPlan {
  /** Every inbound, and every key and user. One id on several inbounds is one key. */
  readonly inbounds: Named<LimitOptions | undefined>;
  readonly keys: Named<Limits | undefined>;
  readonly sources: readonly SourceLimitOptions[];
}

/** A range is known by its networks, so that its usage does not depend on its place in the list. */
function nameRanges(sources: readonly SourceLimitOptions[]): Named<SourceLimitOptions> {
  const named = new Map<string, SourceLimitOptions>();
  for (const options of sources) {
    const first = options.source.toSorted().join(' ');
    let name = first;
    for (let n = 2; named.has(name); n++) name = `${first} (${n})`;
    named.set(name, options);
  }
  return named;
}

/** The one limiter. It outlasts reloads, and knows every live connection and mapping. */
export class Limiter {
  private readonly reporting: Reporting;
  private readonly ledger: Ledger;
  private file: UsageFile | undefined;
  private readonly live = new Chain<Meter>();
  private readonly subjects: Record<Kind, Map<string, Subject>> = {
    key: new Map(),
    inbound: new Map(),
    source: new Map(),
  };
  private readonly formerInbounds = new BoundedMap<string, Subject>(MOST_FORMER_INBOUNDS);
  private ranges: readonly { networks: NetworkSet; subject: Subject }[] = [];

  /** Reads what `stateFolder` holds of earlier usage. Throws a UsageError if that is damaged. */
  static async open(log: Log, counters: Counters, stateFolder: string | undefined, peers?: Peers): Promise<Limiter> {
    const limiter = new Limiter({ log, counters, peers });
    if (stateFolder) limiter.file = await UsageFile.open(stateFolder, limiter.ledger, log);
    return limiter;
  }

  private constructor(reporting: Reporting) {
    this.reporting = reporting;
    this.ledger = new Ledger(reporting.peers);
    if (!reporting.peers) return;
    reporting.peers.onNotice = ({ ask, kind, name }) => {
      if (ask === 'look') (kind === 'inbound' ? this.inbound(name) : this.subjects[kind].get(name))?.catchUp();
    };
  }

  get usage(): Usage {
    return this.ledger;
  }

  /** Never throws. Applies to live connections too, and ends those of keys that are gone. */
  configure({ inbounds, keys, sources }: LimitPlan): void {
    const ranges = nameRanges(sources);
    this.update('inbound', inbounds);
    this.update('key', keys);
    this.update('source', ranges);
    this.ranges = Array.from(this.subjects.source, ([name, subject]) => ({
      networks: networkSet(ranges.get(name)?.source ?? []),
      subject,
    }));

    for (const meter of this.live.items()) {
      if (meter.key && !keys.has(meter.key.name)) meter.end();
      else if (meter.chain) meter.seat(this.limitedOf(meter.inbound, meter.key, meter.host));
    }
    for (const named of Object.values(this.subjects)) for (const subject of named.values()) subject.enforce();
    this.file?.start();
  }

  /** Puts `plan` in place of `replaced`, and leaves the others alone. It seats no live connection anew. */
  amend(kind: Kind, replaced: Iterable<string>, plan: Named<Limits | undefined>): void {
    const subjects = this.subjects[kind];
    for (const name of replaced) {
      const subject = subjects.get(name);
      if (!subject || plan.has(name)) continue;
      if (kind === 'inbound') this.formerInbounds.set(name, subject);
      subjects.delete(name);
      this.ledger.putAside(kind, name);
    }
    for (const [name, options] of plan) {
      const account = this.ledger.open(kind, name);
      const known = kind === 'inbound' ? this.inbound(name) : subjects.get(name);
      const subject = known ?? new Subject(kind, name, account, this.reporting);
      subject.configure(options);
      subjects.set(name, subject);
    }
  }

  /** As `configure`, for the keys in `changed` alone. Those that are `revoked` or not in `plan` lose their connections. */
  changeKeys(changed: ReadonlySet<string>, plan: Named<Limits | undefined>, revoked: ReadonlySet<string>): void {
    const hasKnown = [...changed].some((id) => this.subjects.key.has(id));
    this.amend('key', changed, plan);
    for (const meter of hasKnown ? this.live.items() : []) {
      const id = meter.key?.name;
      if (id === undefined || !changed.has(id)) continue;
      if (revoked.has(id) || !plan.has(id)) meter.end();
      else if (meter.chain) meter.seat(this.limitedOf(meter.inbound, meter.key, meter.host));
    }
    for (const id of plan.keys()) this.subjects.key.get(id)?.enforce();
  }

  keyAccount(id: string): Account {
    return this.ledger.open('key', id);
  }

  /** `listener` hears of each key that reaches its cap, from within the data path. */
  onCapped(listener: (id: string) => void): void {
    this.reporting.onCapped = listener;
  }

  /** Asked for each accepted connection and each datagram, before any byte of it is read. */
  admitsSource(inbound: string, host: string): boolean {
    if (this.inbound(inbound)?.listsAllow(host) === false) return false;
    for (const { networks, subject } of this.ranges) if (!subject.listsAllow(host) && networks.has(host)) return false;
    return true;
  }

  /** Asked before each dial and each new mapping. */
  admits(inboundName: string, { key: id, isExternal, source: { host } }: Origin): boolean {
    const inbound = this.inbound(inboundName);
    const key = this.key(id);
    // A client may have authenticated with a key that is gone by now.
    if (!inbound || (id !== undefined && !key && !isExternal)) return false;
    const subjects = this.limitedOf(inbound, key, host);
    for (const subject of subjects) if (!subject.serves(host)) return false;
    for (const subject of subjects) if (!subject.noteAddress(host)) return false;
    return true;
  }

  /**
   * Counts and limits a paused stream to a target. Aborting the result ends the client's connection too.
   * Aborts `upstream` and throws if the client was shut out while it was being dialled.
   */
  meterStream(inbound: string, origin: Origin, upstream: Stream, dial?: Dial): Stream {
    const meter = this.meterFor(inbound, origin);
    if (!meter) {
      upstream.abort();
      throw overLimit();
    }
    meter.dial = dial;
    const stream = new MeteredStream(upstream, meter);
    this.start(meter, stream);
    return stream;
  }

  /** The same for a mapping, which its handler's `onClose` ends. It is to be called at once after `admits`. */
  meterPackets(inbound: string, origin: Origin, conn: PacketConn): PacketConn {
    const meter = this.meterFor(inbound, origin);
    if (!meter) {
      conn.close();
      throw overLimit();
    }
    const packets = new MeteredPackets(conn, meter, this.onDroppedReply);
    this.start(meter, packets);
    return packets;
  }

  openTab(inbound: string, origin: Origin, rate: number, onEnd: (error: Error) => void): Tab | undefined {
    const meter = this.meterFor(inbound, origin);
    const tab = meter && new MeteredTab(meter, rate, onEnd);
    if (tab) this.start(meter, tab);
    return tab;
  }

  /** Ends the key's connections and mappings at once: on one inbound, or else on all. */
  endKey(id: string, inbound?: string): void {
    for (const meter of this.live.items()) {
      if (meter.key?.name === id && (inbound ?? meter.inbound.name) === meter.inbound.name) meter.end();
    }
  }

  /** Ends each connection of a server's clients that `isBlocked`. */
  endBlocked(isBlocked: (inbound: string, dial: Dial) => Promise<boolean>): void {
    for (const meter of this.live.items()) {
      if (meter.dial) void isBlocked(meter.inbound.name, meter.dial).then((blocked) => blocked && meter.end());
    }
  }

  /** Saves usage and stops the timers. */
  async close(): Promise<void> {
    // A throttle may still hold the last bytes of a client that has gone.
    for (const meter of this.live.items()) if (meter.isHolding) meter.end();
    this.reporting.peers?.close();
    await this.file?.close();
  }

  private readonly onDroppedReply = (): void => this.reporting.counters.add('udp.droppedReply');

  private inbound(name: string): Subject | undefined {
    return this.subjects.inbound.get(name) ?? this.formerInbounds.get(name);
  }

  private key(id: string | undefined): Subject | undefined {
    return id === undefined ? undefined : this.subjects.key.get(id);
  }

  private update(kind: Kind, plan: Named<LimitOptions | undefined>): void {
    this.amend(kind, [...this.subjects[kind].keys()], plan);
    this.ledger.keepOpen(kind, plan);
  }

  private limitedOf(inbound: Subject, key: Subject | undefined, host: string): readonly Subject[] {
    if (!inbound.isLimited && !key?.isLimited && this.ranges.length === 0) return NOBODY;
    const ranges = this.ranges.filter(({ networks }) => networks.has(host)).map(({ subject }) => subject);
    return [...(key ? [key] : []), ...ranges, inbound].filter(({ isLimited }) => isLimited);
  }

  /** Nothing unless the client is admitted. */
  private meterFor(inboundName: string, origin: Origin): Meter | undefined {
    if (!this.admits(inboundName, origin)) return undefined;
    return new Meter(this.inbound(inboundName) as Subject, this.key(origin.key), origin.source.host);
  }

  private start(meter: Meter, conn: Metered): void {
    const subjects = this.limitedOf(meter.inbound, meter.key, meter.host);
    meter.start(conn, this.live);
    meter.seat(subjects);
    for (const subject of subjects) subject.evict();
  }
}
