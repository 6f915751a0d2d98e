// From a config to running services, and from one config to the next.
import { accountOf, asAccount, becomeAccount } from '../base/account.ts';
import { Counters } from '../base/counters.ts';
import { ConfigError, UsageError } from '../base/errors.ts';
import { loadAllNow } from '../base/later.ts';
import type { Log } from '../base/log.ts';
import type { Config } from '../config/schema.ts';
import type { SaltJournal } from '../crypto/salt-journal.ts';
import { type Address, parseAddress } from '../net/address.ts';
import { Cancellation } from '../net/cancellation.ts';
import type { Dialer } from '../net/dialer.ts';
import type { Resolver } from '../net/resolver.ts';
import type { Sockets } from '../net/sockets/types.ts';
import { type FleetSalts, Replays } from '../protocols/shadowsocks/replays.ts';
import { createSystemResolver } from '../routing/dns/system.ts';
import { Limiter } from '../routing/limits/limiter.ts';
import { Peers } from '../routing/limits/peers.ts';
import type { Traffic, Usage } from '../routing/limits/usage.ts';
import { MappingTable } from '../routing/mappings.ts';
import { isBlockedNow } from '../routing/new-blocks.ts';
import { TargetPolicy } from '../routing/target-policy.ts';
import { amend, type LoneInbounds } from './amend.ts';
import type { Crew, OpenDoors } from './crew.ts';
import type { Service } from './door.ts';
import { Doors } from './doors.ts';
import { runningOutbound } from './inbounds.ts';
import { endRevoked } from './keys.ts';
import { type KeyChanges, LiveKeys } from './live-keys.ts';
import type { Management } from './manager/management.ts';
import { METRICS, type Snapshot } from './metrics/snapshot.ts';
import { Parts } from './parts.ts';
import { buildPlan, type Plan, type Surroundings } from './plan.ts';
import { openJournal, type SharedHandle } from './shared.ts';

export interface EngineOptions {
  readonly log: Log;
  /** For the replay history, usage and fetched lists. Without it, they last only as long as the process. */
  readonly stateFolder?: string;
  /** In place of the system's name servers and hosts file. */
  readonly resolver?: Resolver;
  /** In place of the system's, for what `direct` dials. */
  readonly sockets?: Sockets;
  /** For one of several engines. Whoever made it keeps the replay history and the usage on disk. */
  readonly shared?: SharedHandle;
  readonly crew?: Crew;
  readonly fleetSalts?: FleetSalts;
}

export class Engine {
  readonly counters: Counters;
  /** Bytes up and down, by key, inbound and range of clients. */
  readonly usage: Usage;
  private readonly limiter: Limiter;
  private readonly liveKeys: LiveKeys;
  private readonly log: Log;
  private readonly journal: SaltJournal | undefined;
  private readonly system: ReturnType<typeof createSystemResolver>;
  private readonly around: Surroundings;
  private readonly doors: Doors;
  private readonly crew: Crew | undefined;
  private plan: Plan | undefined;
  private management: Management | undefined;
  private hasMetrics = false;
  private user: string | undefined;
  private lastTried: ReadonlySet<string> = new Set();
  /** Reloads and the stop take turns. */
  private turn: Promise<unknown> = Promise.resolve();
  private stopped: Promise<void> | undefined;

  constructor(options: EngineOptions, counters: Counters, limiter: Limiter, journal: SaltJournal | undefined) {
    this.log = options.log;
    this.system = createSystemResolver({}, options.log);
    this.counters = counters;
    this.usage = limiter.usage;
    this.limiter = limiter;
    this.liveKeys = new LiveKeys(limiter, options.log);
    this.journal = journal;
    this.crew = options.crew;
    this.crew?.follow?.({ address: (inbound) => this.address(inbound), inTurn: (work) => this.inTurn(work) });
    this.doors = new Doors(options.log, counters, this.crew?.sockets);
    this.around = {
      crew: this.crew,
      stopping: new Cancellation(),
      policy: new TargetPolicy(),
      limiter,
      liveKeys: this.liveKeys,
      table: new MappingTable(counters),
      replays: (options.shared ? Replays.on(options.shared.replays) : new Replays(journal?.filter)).joining(
        options.fleetSalts ?? options.shared?.fleetSalts,
      ),
      routes: () => (this.plan as Plan).routes,
      stateFolder: options.stateFolder,
      systemResolver: options.resolver ?? this.system,
      sockets: options.sockets,
    };
  }

  inbounds(): string[] {
    return [...this.doors.inbounds.keys()];
  }

  /** Where an inbound listens. */
  address(inbound: string): Address {
    const address = this.doors.inbounds.get(inbound);
    if (!address) throw new UsageError(`there is no inbound "${inbound}"`);
    return address;
  }

  /** The default outbound, for this program's own traffic: no rule, limit or policy is asked. */
  defaultOutbound(): Dialer {
    return runningOutbound(this.around, undefined);
  }

  /** The files that the running config has read, and those that a refused one wanted. */
  files(): string[] {
    return [...new Set([...(this.plan?.parts.files ?? []), ...this.lastTried])];
  }

  /** What has been counted since the start. */
  async measure(): Promise<Snapshot> {
    const own = {
      ...this.counters.tallies.measures(),
      events: this.counters.snapshot(),
      keys: (this.plan?.keys.credentials.size ?? 0) + this.liveKeys.limits.size,
      ports: this.doors.size - Number(this.hasMetrics),
    };
    return this.crew?.gather?.(own) ?? own;
  }

  /** Refuses `port` as a target on every address of this machine. */
  protect(port: number): void {
    this.around.policy.protect(port);
    this.crew?.protect?.(port);
  }

  /** Resolves when the sessions that outbounds keep are up, and rejects if a server refuses its first. */
  async warmedUp(): Promise<void> {
    await Promise.all(this.plan?.reachable.map((way) => way.warmUp?.()) ?? []);
  }

  /** Applies the difference. If it rejects, nothing has changed. */
  reload(config: Config): Promise<void> {
    return this.inTurn(() => this.apply(config));
  }

  /** Puts `after` in place of `before`, and leaves the rest of the config alone. If it rejects, nothing has changed. */
  amend(before: LoneInbounds, after: LoneInbounds): Promise<void> {
    return this.inTurn(() => amend(this.plan as Plan, before, after, this.doors, this.around));
  }

  /** Takes effect at once, even during a reload or the drain. Resolves when it has in every worker. */
  async changeKeys(changes: KeyChanges): Promise<void> {
    this.liveKeys.change(changes, (this.plan as Plan).keys.limits);
    await this.crew?.changeKeys?.(changes);
  }

  /** What the live keys have relayed since the last call. */
  takeUsage(): Map<string, Traffic> {
    return this.liveKeys.takeUsage();
  }

  /** The same, for all workers. */
  async gatherUsage(): Promise<Map<string, Traffic>> {
    return this.liveKeys.takeUsage(await this.crew?.grownKeys?.());
  }

  /** For a worker: the live keys that it has relayed for since the last call. */
  grownKeys(): string[] {
    return this.liveKeys.grown();
  }

  /** `listener` hears of each live key that has used up its allowance. */
  onSpent(listener: (id: string) => void): void {
    this.limiter.onCapped((id) => queueMicrotask(() => listener(id)));
    if (this.crew) this.crew.onSpent = listener;
  }

  /** Stops accepting, gives connections `drainMs` to finish, and resets the rest. A later call may shorten that. */
  async stop(drainMs = 0): Promise<void> {
    this.stopped ??= this.turn.then(() => this.finish());
    await this.turn;
    const deadline = setTimeout(() => this.doors.abortAll(), drainMs);
    await Promise.all([this.stopped.finally(() => clearTimeout(deadline)), this.crew?.stop?.(drainMs)]);
    await this.crew?.close?.();
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    if (this.stopped) return Promise.reject(new Error('the engine has stopped'));
    const done = this.turn.then(work).finally(() => this.crew?.settle?.());
    this.turn = done.catch(() => {});
    return done;
  }

  private async apply(config: Config): Promise<void> {
    if (this.plan && config.user !== this.user) throw new ConfigError(['user'], 'a change of user needs a restart');
    this.user = config.user;
    if (!this.management && (config.manager || config.reportTo !== undefined)) {
      const { Management } = await import('./manager/management.ts');
      this.management = new Management({
        log: this.log,
        usage: this.usage,
        resolver: this.around.systemResolver,
        address: (inbound) => this.address(inbound),
        protect: (port) => this.protect(port),
        inTurn: (work) => this.inTurn(work),
        install: (managed, own) => this.install(managed, own),
        amend: (before, after) => amend(this.plan as Plan, before, after, this.doors, this.around),
      });
    }
    await (this.management?.apply(config) ?? this.install(config, []));
  }

  private async install(config: Config, own: readonly Service[]): Promise<void> {
    const before = this.plan;
    const parts = new Parts(this.log, this.counters, before?.parts);
    this.lastTried = parts.files;
    const plan = await buildPlan(config, parts, this.around);
    const metrics = config.metrics
      ? [await (await import('./metrics/service.ts')).metricsService(config, parts, () => this.measure())]
      : [];
    // Workers have to know of the port before it opens.
    for (const { port } of metrics.map(({ listen }) => parseAddress(listen, '::'))) if (port !== 0) this.protect(port);
    const account = before ? undefined : accountOf(config.user);
    if (account) await loadAllNow();
    const services = [...plan.services, ...own, ...metrics];
    const open: OpenDoors = (placed) => this.doors.prepare(placed, this.around.systemResolver);
    const openDoors = (): ReturnType<OpenDoors> => this.crew?.open({ config }, services, open) ?? open(services);
    const switchOver = await (plan.sites?.prepare(openDoors) ?? openDoors());
    // Before any client is served, and before any part starts a program or writes a file.
    if (account) becomeAccount(account, this.log);

    // From here on nothing fails, and nothing waits.
    this.plan = plan;
    this.around.table.limits = plan.mappingLimits;
    if (before) endRevoked(before.keys, plan.keys, this.limiter);
    if (before?.routes.rules !== plan.routes.rules) {
      this.limiter.endBlocked((inbound, { flow, direct }) => isBlockedNow(plan.routes, inbound, flow, direct));
    }
    this.limiter.configure({ ...plan.limits, keys: new Map([...plan.limits.keys, ...this.liveKeys.limits]) });
    parts.takeOver();
    switchOver();
    this.hasMetrics = metrics.length > 0 && this.doors.inbounds.has(METRICS);
    if (this.hasMetrics) this.protect(this.address(METRICS).port);
    // Each outbound logs its own failures.
    this.warmedUp().catch(() => {});
  }

  private async finish(): Promise<void> {
    this.management?.close();
    const drained = this.doors.drain();
    this.around.table.close();
    this.around.stopping?.cancel();
    await drained;
    this.plan?.parts.close();
    this.system.close();
    await Promise.all([this.journal?.close(), this.limiter.close()]);
  }
}

export async function startEngine(config: Config, options: EngineOptions): Promise<Engine> {
  const { log, shared } = options;
  const stateFolder = shared ? undefined : options.stateFolder;
  const counters = new Counters();
  const engine = await asAccount(shared ? undefined : accountOf(config.user), async () => {
    const peers = shared && new Peers(shared.limits, shared.worker, log);
    const limiter = await Limiter.open(log, counters, stateFolder, peers);
    return new Engine(options, counters, limiter, await openJournal(stateFolder, log));
  });
  try {
    await engine.reload(config);
  } catch (error) {
    await engine.stop();
    throw error;
  }
  return engine;
}
