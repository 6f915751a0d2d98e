// The main thread's engine is the first worker, and serves every inbound. The pool keeps the others in step with it.
import { BoundedMap } from '../../base/bounded-map.ts';
import { LOG_LEVELS, type Log, type LogFields } from '../../base/log.ts';
import type { Config, InboundOptions } from '../../config/schema.ts';
import type { Address } from '../../net/address.ts';
import { internalPortMemory } from '../../net/internal-ports.ts';
import { countSocketsIn } from '../../net/sockets/descriptors.ts';
import type { Change, Crew, Lead, OpenDoors } from '../crew.ts';
import type { Service } from '../door.ts';
import type { EngineOptions } from '../engine.ts';
import type { KeyChanges, LiveKey } from '../live-keys.ts';
import type { Snapshot } from '../metrics/snapshot.ts';
import type { Shared } from '../shared.ts';
import { forWorkers, keptBack, obstacleIn } from './division.ts';
import { closed, gather } from './gather.ts';
import { Lender } from './lender.ts';
import type { Briefing, Report } from './messages.ts';
import { Seat, type SeatOwner, ThreadGone } from './seat.ts';

const MOST_REMEMBERED_LINES = 1024;
/** A worker that is slower than this is heard the next time. */
const MEASURE_MS = 5000;
/** Beyond the drain, for a worker that hangs. */
const STOP_MS = 2000;

const sharedCounts = (length: number): Int32Array => new Int32Array(new SharedArrayBuffer(4 * length));
const lineText = (message: string, fields?: LogFields): string => JSON.stringify([message, fields]);

/** Never rejects. */
function atMost(ms: number, work: Promise<unknown>): Promise<unknown> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms);
    void Promise.allSettled([work]).then(() => resolve(clearTimeout(timer)));
  });
}

export class Pool implements Crew, SeatOwner {
  readonly log: Log;
  /** For the main thread's engine. Every worker would repeat what that says of a config or a key. */
  readonly leadLog: Log;
  readonly sockets: Lender;
  readonly seats: readonly Seat[];
  onSpent: ((id: string) => void) | undefined;
  private readonly common: Omit<Briefing, 'place' | 'shared'>;
  private readonly shared: Shared;
  private readonly said = new BoundedMap<string, true>(MOST_REMEMBERED_LINES);
  private lead: Lead | undefined;
  /** Those who hold a change that is not yet concluded. */
  private drafting: readonly Seat[] = [];
  private concluding: Promise<unknown> = Promise.resolve();
  private readonly measured = new Map<Seat, Snapshot>();
  private grown = new Set<string>();
  private hasLostTrack = false;
  private departed: Snapshot | undefined;

  // What a new thread has to be told.
  private config: Config = {};
  private spread = new Set<string>();
  private readonly keys = new Map<string, LiveKey>();
  private readonly protectedPorts = new Set<number>();

  private obstacle: string | undefined;
  private kept: ReadonlyMap<string, string> = new Map();

  /** `workers` includes the main thread. */
  constructor(workers: number, shared: Shared, { log, stateFolder }: EngineOptions) {
    this.shared = shared;
    this.log = log;
    this.leadLog = { ...log };
    for (const level of LOG_LEVELS.filter((each) => each !== 'debug')) {
      this.leadLog[level] = (message, fields) => {
        this.said.set(lineText(message, fields), true);
        log[level](message, fields);
      };
    }
    this.common = {
      stateFolder,
      sockets: sharedCounts(workers),
      unreadLines: sharedCounts(workers),
      internalPorts: internalPortMemory(),
    };
    countSocketsIn(this.common.sockets, 0);
    this.seats = Array.from({ length: workers - 1 }, (_, index) => new Seat(index + 1, this));
    this.sockets = new Lender(this.seats, log);
  }

  /** If it rejects, no thread is left. */
  async start(): Promise<void> {
    try {
      await Promise.all(this.seats.map((seat) => seat.start().then(() => seat.serve())));
    } catch (error) {
      await Promise.all(this.seats.map((seat) => seat.close()));
      throw error;
    }
  }

  follow(lead: Lead): void {
    this.lead = lead;
  }

  serves(): boolean {
    return true;
  }

  async open(change: Change, services: readonly Service[], open: OpenDoors): Promise<() => void> {
    await this.settle();
    const obstacle = 'config' in change ? this.obstacleIn(change.config) : this.obstacle;
    const inbounds = 'config' in change ? (change.config.inbounds ?? {}) : change.after;
    const kept = obstacle ? new Map<string, string>() : keptBack(inbounds);
    const spread = new Set(obstacle ? [] : Object.keys(inbounds).filter((name) => !kept.has(name)));
    const theirs = 'config' in change ? { config: forWorkers(change.config, obstacle !== undefined) } : change;

    this.drafting = this.serving();
    for (const result of await Promise.allSettled(this.drafting.map((seat) => seat.ask('prepare', theirs, spread)))) {
      if (result.status === 'rejected' && !(result.reason instanceof ThreadGone)) throw result.reason;
    }
    const switchOver = await open(
      services.map((service) =>
        spread.has(service.name)
          ? { ...service, socketOptions: { ...service.socketOptions, isSpread: true } }
          : service,
      ),
    );
    return () => {
      switchOver();
      this.remember(theirs, spread);
      if ('config' in change) this.explain(obstacle, kept);
      this.conclude(this.addressesOf(spread));
    };
  }

  async settle(): Promise<void> {
    this.conclude(undefined);
    await Promise.all([this.concluding, this.sockets.freed]);
  }

  async changeKeys(changes: KeyChanges): Promise<void> {
    for (const [id, key] of changes) {
      if (key) this.keys.set(id, key);
      else this.keys.delete(id);
    }
    // Also to a thread that is still being admitted.
    await Promise.all(this.seats.map((seat) => seat.tell('changeKeys', changes)));
  }

  /** Only names travel. The bytes stay in shared memory until the main thread takes them, so no death loses any. */
  async grownKeys(): Promise<Iterable<string>> {
    const asked = this.serving().map(async (seat) => {
      for (const id of await seat.ask('grownKeys')) this.grown.add(id);
    });
    await atMost(MEASURE_MS, Promise.allSettled(asked));
    const grown = this.hasLostTrack ? [...this.keys.keys()] : this.grown;
    [this.grown, this.hasLostTrack] = [new Set(), false];
    return grown;
  }

  protect(port: number): void {
    this.protectedPorts.add(port);
    for (const seat of this.seats) void seat.tell('protect', port);
  }

  async gather(own: Snapshot): Promise<Snapshot> {
    const asked = this.serving().map(async (seat) => this.measured.set(seat, await seat.ask('measure')));
    await atMost(MEASURE_MS, Promise.allSettled(asked));
    return gather(own, [...this.measured.values(), ...(this.departed ? [this.departed] : [])]);
  }

  async stop(drainMs: number): Promise<void> {
    await Promise.all(
      this.seats.map(async (seat) => {
        seat.stayEmpty();
        if (seat.isServing) await atMost(drainMs + STOP_MS, seat.ask('stop', drainMs));
        await seat.close();
      }),
    );
  }

  close(): Promise<void> {
    return this.shared.close();
  }

  briefing(place: number): Briefing {
    return { ...this.common, place, shared: this.shared.handleFor(place) };
  }

  async admit(seat: Seat): Promise<void> {
    await this.lead?.inTurn(async () => {
      if (seat.isServing) return;
      for (const port of this.protectedPorts) void seat.tell('protect', port);
      // Before the ports, or the first clients would be taken for probers.
      await seat.ask('changeKeys', this.keys);
      await seat.ask('prepare', { config: this.config }, this.spread);
      this.sockets.lendAll(seat);
      await seat.ask('conclude', this.addressesOf(this.spread));
      seat.serve();
      this.sockets.dealAnew();
    });
  }

  onLine({ place }: Seat, { level, message, fields, mayBeEcho }: Extract<Report, { level: string }>): void {
    Atomics.sub(this.common.unreadLines, place, 1);
    if (!mayBeEcho || !this.said.has(lineText(message, fields))) this.log[level](message, fields);
  }

  onDeath(seat: Seat): void {
    for (const counts of [this.common.sockets, this.common.unreadLines]) counts[seat.place] = 0;
    this.shared.release(seat.place);
    this.hasLostTrack = true;
    this.sockets.dealAnew();
    const last = this.measured.get(seat);
    this.measured.delete(seat);
    // Or the counters would fall.
    if (last) this.departed = gather(closed(last), this.departed ? [this.departed] : []);
  }

  private serving(): Seat[] {
    return this.seats.filter(({ isServing }) => isServing);
  }

  private obstacleIn(config: Config): string | undefined {
    // Each thread would make a certificate and a host key of its own.
    return this.common.stateFolder === undefined ? 'the lack of a data folder' : obstacleIn(config);
  }

  private addressesOf(inbounds: ReadonlySet<string>): Map<string, Address> {
    return new Map(Array.from(inbounds, (name) => [name, (this.lead as Lead).address(name)]));
  }

  private conclude(addresses: ReadonlyMap<string, Address> | undefined): void {
    if (this.drafting.length === 0) return;
    this.concluding = Promise.all(this.drafting.map((seat) => seat.tell('conclude', addresses)));
    this.drafting = [];
  }

  private remember(change: Change, spread: Set<string>): void {
    if ('config' in change) {
      [this.config, this.spread] = [change.config, spread];
      return;
    }
    const inbounds = this.config.inbounds as Record<string, InboundOptions>;
    for (const name of Object.keys(change.before)) {
      delete inbounds[name];
      this.spread.delete(name);
    }
    Object.assign(inbounds, change.after);
    for (const name of spread) this.spread.add(name);
  }

  private explain(obstacle: string | undefined, kept: ReadonlyMap<string, string>): void {
    if (obstacle && obstacle !== this.obstacle) this.log.warn('one worker serves everything', { cause: obstacle });
    for (const [inbound, cause] of kept) {
      if (this.kept.get(inbound) !== cause) this.log.info('one worker serves this inbound', { inbound, cause });
    }
    [this.obstacle, this.kept] = [obstacle, kept];
  }
}
