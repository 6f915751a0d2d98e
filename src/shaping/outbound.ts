// An outbound that sends everything inside sessions. It has no other way out, so it cannot fall back to one.
import type { Context } from '../base/context.ts';
import type { Counters } from '../base/counters.ts';
import { asError } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { randomBelow } from '../crypto/random.ts';
import type { Address } from '../net/address.ts';
import { Cancellation, withTimeout } from '../net/cancellation.ts';
import type { Dialer, DialOptions, Outbound } from '../net/dialer.ts';
import { NetError } from '../net/errors.ts';
import { DeferredPackets, type PacketConn } from '../net/packets.ts';
import type { Stream } from '../net/stream.ts';
import type { SealedStream } from '../protocols/shadowsocks/sealed-stream.ts';
import { SESSION_TARGET } from '../protocols/shadowsocks/session-target.ts';
import { ClientSession, type SessionWatcher } from './client-session.ts';
import { MAX_STREAMS } from './session.ts';
import { describeCost, type Shape } from './shape.ts';
import { TrackRecord } from './track-record.ts';

/** Counts the sessions that an event loop paces, at either end. */
export const PACED_BY_LOOP = 'session.pacedByLoop';

const DIAL_TIMEOUT_MS = 15_000;
/** An unpaced pool grows once each of its sessions has this many streams. */
const STREAMS_BEFORE_ANOTHER = 32;

/** In streams. A transfer weighs as much as a crowd, and silence more than anything. */
function loadOf({ streamCount, isBusy, isSilent }: ClientSession): number {
  return streamCount + (isBusy ? STREAMS_BEFORE_ANOTHER : 0) + (isSilent ? 2 * MAX_STREAMS : 0);
}

export interface SessionSettings {
  readonly shape: Shape | undefined;
  /** A paced shape keeps one, since a second would show that there is traffic. */
  readonly poolSize: number;
  readonly maxAgeMs: number;
}

class SessionPool implements Outbound, SessionWatcher {
  private readonly server: Dialer;
  private readonly settings: SessionSettings;
  private readonly isPaced: boolean;
  private readonly log: Log;
  private readonly counters: Counters;
  private readonly record: TrackRecord;
  private readonly sessions = new Map<ClientSession, NodeJS.Timeout>();
  private readonly closing = new Cancellation();
  private opening: Promise<ClientSession> | undefined;
  /** Set while backing off. */
  private failure: { error: Error; timer: NodeJS.Timeout } | undefined;

  constructor(server: Dialer, settings: SessionSettings, { log, counters }: Context) {
    this.server = server;
    this.settings = settings;
    this.isPaced = settings.shape !== undefined && settings.shape.mode !== 'pad';
    this.log = log;
    this.counters = counters;
    this.record = new TrackRecord('session', log);
  }

  warmUp(): Promise<void> {
    const { shape } = this.settings;
    const isFirst = !this.record.wasAskedForVerdict;
    const verdict = this.record.firstVerdict();
    if (isFirst && shape) this.log.info(`the ${shape.mode} shape costs ${describeCost(shape)}`);
    if (isFirst && !this.record.hasBeenWelcome) this.replenish();
    return verdict;
  }

  async connect(target: Address, { cancellation }: DialOptions): Promise<Stream> {
    for (;;) {
      const session = this.pick() ?? (await this.waitFor(this.open(), cancellation));
      // A stream that dies with its session is lost, but a dial that waits or fails lets a group try its next member.
      if (!session.closed && this.isInDoubt(session)) await session.heard(cancellation);
      if (session.hasRoom) return session.connect(target);
    }
  }

  openPackets(): PacketConn {
    return this.pick()?.openPackets() ?? new DeferredPackets(this.open().then((session) => session.openPackets()));
  }

  close(): void {
    this.closing.cancel();
    clearTimeout(this.failure?.timer);
    for (const [session, aging] of this.sessions) {
      clearTimeout(aging);
      session.retire();
    }
  }

  onWelcome(isOffLoop: boolean): void {
    const isPacedByLoop = this.isPaced && !isOffLoop;
    if (isPacedByLoop) this.counters.add(PACED_BY_LOOP);
    this.record.welcomed(isPacedByLoop);
  }

  onEnded(session: ClientSession, error: Error): void {
    clearTimeout(this.sessions.get(session));
    this.sessions.delete(session);
    if (session.isRetired) return;
    this.record.ended(error);
    if (this.isPaced || !session.isWelcome) this.backOff(error);
  }

  private live(): ClientSession[] {
    return [...this.sessions.keys()].filter((session) => !session.isRetired);
  }

  /** A session that follows a good one is trusted before its welcome, which saves a round trip. */
  private isInDoubt(session: ClientSession): boolean {
    return session.isWelcome ? session.isSilent : !this.record.hasBeenWelcome || this.record.failures > 0;
  }

  /** The least loaded session. When that is loaded too, the pool grows behind the scenes. */
  private pick(): ClientSession | undefined {
    const live = this.live();
    const [best] = live.filter(({ hasRoom }) => hasRoom).sort((a, b) => loadOf(a) - loadOf(b));
    if (best && loadOf(best) >= STREAMS_BEFORE_ANOTHER && live.length < this.mostSessions()) this.replenish();
    return best?.isSilent && this.opening ? undefined : best;
  }

  private mostSessions(): number {
    return this.isPaced ? 1 : this.settings.poolSize;
  }

  /** Failures are logged where they happen. */
  private replenish(): void {
    this.open().catch(() => {});
  }

  private open(): Promise<ClientSession> {
    const refusal = this.closing.reason ?? this.failure?.error;
    if (refusal) return Promise.reject(refusal);
    if (!this.opening && this.live().length >= this.mostSessions()) {
      return Promise.reject(new NetError('ECONNREFUSED', 'every session is full'));
    }
    this.opening ??= this.dial().finally(() => {
      this.opening = undefined;
    });
    return this.opening;
  }

  private async dial(): Promise<ClientSession> {
    let wire: Stream;
    try {
      wire = await withTimeout(DIAL_TIMEOUT_MS, this.closing, (cancellation) =>
        this.server.connect(SESSION_TARGET, { cancellation }),
      );
    } catch (error) {
      this.backOff(asError(error));
      throw error;
    }
    const session = new ClientSession(wire as SealedStream, this.settings.shape, this);
    // Up to a quarter less, so that the age is no signature.
    const ageMs = this.settings.maxAgeMs * (1 - randomBelow(250) / 1000);
    this.sessions.set(session, setTimeout(() => this.retire(session), ageMs).unref());
    session.listen();
    if (this.closing.reason) this.close();
    if (session.closed)
      throw this.failure?.error ?? this.closing.reason ?? new NetError('ECONNRESET', 'the session has ended');
    return session;
  }

  private retire(session: ClientSession): void {
    session.retire();
    if (this.isPaced) this.replenish();
  }

  private backOff(error: Error): void {
    if (this.closing.reason || this.failure) return;
    const { record } = this;
    const timer = setTimeout(() => {
      this.failure = undefined;
      // A paced session comes back by itself, so that the moment says nothing of the user.
      if (this.isPaced || (record.wasAskedForVerdict && !record.hasBeenWelcome)) this.replenish();
    }, record.failed(error));
    this.failure = { error, timer };
  }

  private waitFor(opening: Promise<ClientSession>, cancellation: Cancellation | undefined): Promise<ClientSession> {
    return new Promise((resolve, reject) => {
      const unlink = cancellation?.onCancel(reject);
      opening.then(resolve, reject).finally(unlink);
    });
  }
}

/** `server` is a Shadowsocks outbound. */
export function createSessionOutbound(server: Dialer, settings: SessionSettings, context: Context): Outbound {
  return new SessionPool(server, settings, context);
}
