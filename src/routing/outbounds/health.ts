// What a group knows of one member. Silence does not tell a dead server from a dead target, so it counts against the
// member for that target alone, until several hosts are silent in a row.
import { BoundedMap } from '../../base/bounded-map.ts';
import type { Log } from '../../base/log.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import type { Dialer } from '../../net/dialer.ts';

const SILENT_HOSTS_TO_FAIL = 3;
const DOUBT_MS = 300_000;
const MAX_DOUBTED_TARGETS = 256;
/** In intervals. Each trial may cost a user's connection, so they become rarer. */
const LONGEST_RETRY = 16;
/** The weight of a new measurement. */
const SMOOTHING = 0.3;

export interface Member {
  readonly name: string;
  readonly dialer: Dialer;
  /** It has no server, so that a failed dial says something only of the target. */
  readonly isDirect?: boolean;
  readonly isBlock?: boolean;
}

/** A server may carry one network and not the other, so each has its own doubts. */
export const topicOf = (network: 'tcp' | 'udp', target: Address): string => `${network} ${formatAddress(target)}`;

export class Health {
  readonly member: Member;
  isDown = false;
  failedAt = 0;
  answeredAt = 0;
  /** When it is next given a connection that it would not otherwise get: to try it again, or to measure it. */
  trialAt = 0;
  latencyMs: number | undefined;

  private readonly log: Log;
  private readonly intervalMs: number;
  private readonly doubts = new BoundedMap<string, number>(MAX_DOUBTED_TARGETS);
  /** Since the last answer. */
  private readonly silentHosts = new Set<string>();
  private retryIntervals = 1;

  constructor(member: Member, intervalMs: number, log: Log) {
    this.member = member;
    this.intervalMs = intervalMs;
    this.log = log;
  }

  /** Whether the latest news of it is bad. */
  get isSuspect(): boolean {
    return this.isDown || this.silentHosts.size > 0;
  }

  /** When `topic` last went unanswered, if that was lately. */
  doubtedAt(topic: string): number | undefined {
    const at = this.doubts.get(topic);
    return at !== undefined && performance.now() - at < DOUBT_MS ? at : undefined;
  }

  doubt(topic: string): void {
    this.doubts.set(topic, performance.now());
  }

  trust(topic: string): void {
    this.doubts.delete(topic);
  }

  /** A connection is on its way to it. */
  used(): void {
    const now = performance.now();
    if (now < this.trialAt) return;
    if (this.isDown) this.retryIntervals = Math.min(this.retryIntervals * 2, LONGEST_RETRY);
    this.trialAt = now + this.intervalMs * this.retryIntervals;
  }

  answered(): void {
    this.answeredAt = performance.now();
    this.silentHosts.clear();
    if (!this.isDown) return;
    this.isDown = false;
    this.retryIntervals = 1;
    this.trialAt = 0;
    this.doubts.clear();
    this.log.info('a member works again', { member: this.member.name });
  }

  measured(ms: number): void {
    this.latencyMs = this.latencyMs === undefined ? ms : this.latencyMs + SMOOTHING * (ms - this.latencyMs);
  }

  /** Notes a silent connection that began at `since`. Returns whether enough hosts are silent to blame the member. */
  wasSilent(host: string, since: number): boolean {
    if (this.answeredAt > since) return false;
    if (this.silentHosts.size < SILENT_HOSTS_TO_FAIL) this.silentHosts.add(host);
    return this.silentHosts.size === SILENT_HOSTS_TO_FAIL;
  }

  failed(cause: string): void {
    this.failedAt = performance.now();
    if (this.isDown) return;
    this.isDown = true;
    this.latencyMs = undefined;
    this.trialAt = this.failedAt + this.intervalMs;
    this.log.warn('a member has failed', { member: this.member.name, cause });
  }
}
