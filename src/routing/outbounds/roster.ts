// The members of a group: which is tried first, and what follows from each outcome.
import { codeOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import type { Address } from '../../net/address.ts';
import { TargetError } from '../../net/errors.ts';
import { Checks, type Timing } from './checks.ts';
import { Health, type Member, topicOf } from './health.ts';
import type { GroupOptions } from './schema.ts';

/** `fastest` leaves its member only for one that takes less than this share of the time. */
const CLEARLY_FASTER = 0.8;

const sortedBy = <T>(items: readonly T[], key: (item: T) => number): T[] =>
  items
    .map((item) => ({ item, key: key(item) }))
    .sort((a, b) => a.key - b.key)
    .map(({ item }) => item);

export class Roster {
  readonly all: readonly Health[];
  readonly checks: Checks | undefined;
  private readonly options: GroupOptions;
  private readonly log: Log;
  /** The one that `failover` and `fastest` stay on. */
  private current: Health | undefined;
  /** Apart, so that an application which alternates between the two still meets every member. */
  private readonly turns = { tcp: 0, udp: 0 };

  constructor(options: GroupOptions, members: readonly Member[], timing: Timing, log: Log) {
    this.options = options;
    this.log = log;
    this.all = members.map((member) => new Health(member, timing.intervalMs, log));
    const url = options.check?.url;
    this.checks = url === undefined ? undefined : new Checks(url, this.all, timing, log);
    if (options.type === 'failover' && !options.preferFirst) this.current = this.all[0];
  }

  /** Whether checks say who works. Otherwise users' traffic has to. */
  get isChecked(): boolean {
    return this.checks?.areTelling ?? false;
  }

  /** All of `among`: the sound ones by the strategy, then the doubted, then the failed, the oldest setback first. */
  order(among: readonly Health[], network: 'tcp' | 'udp', target: Address): Health[] {
    const topic = topicOf(network, target);
    // Datagrams do not decide a member's health, so a trial would be wasted on them.
    const triesOut = network === 'tcp' && !this.isChecked;
    const now = performance.now();
    const isDue = (health: Health): boolean => triesOut && now >= health.trialAt;
    const sound: Health[] = [];
    const doubted: Health[] = [];
    const failed: Health[] = [];
    for (const health of among) {
      if (health.isDown) (isDue(health) ? sound : failed).push(health);
      else (health.doubtedAt(topic) === undefined ? sound : doubted).push(health);
    }
    return [
      ...this.byStrategy(sound, network, isDue),
      ...sortedBy(doubted, (health) => health.doubtedAt(topic) ?? 0),
      ...sortedBy(failed, (health) => health.failedAt),
    ];
  }

  answered(health: Health, target: Address, ms: number | undefined): void {
    health.answered();
    health.trust(topicOf('tcp', target));
    if (ms !== undefined && !this.isChecked) health.measured(ms);
    if (this.options.type === 'failover' && this.current?.isSuspect) this.moveTo(health);
  }

  unanswered(health: Health, target: Address, since: number): void {
    health.doubt(topicOf('tcp', target));
    const looksDead = health.wasSilent(target.host, since);
    if (health.isDown || (looksDead && !this.isChecked)) health.failed('nothing comes back');
    else this.checks?.hurry();
  }

  dialFailed(health: Health, target: Address, since: number, error: Error): void {
    // A proxy that waits for a dead target runs out of time just as a dead proxy does.
    const mayBeTarget = health.member.isDirect || error instanceof TargetError || codeOf(error) === 'ETIMEDOUT';
    if (mayBeTarget) this.unanswered(health, target, since);
    else health.failed(codeOf(error) ?? 'failed');
  }

  private byStrategy(sound: Health[], network: 'tcp' | 'udp', isDue: (health: Health) => boolean): Health[] {
    if (sound.length === 0) return sound;
    switch (this.options.type) {
      case 'random':
        return sortedBy(sound, Math.random);
      case 'round-robin': {
        const at = this.turns[network]++ % sound.length;
        return [...sound.slice(at), ...sound.slice(0, at)];
      }
      case 'failover':
        return sortedBy(sound, (health) => (health === this.current && !health.isDown ? 0 : 1));
      case 'fastest': {
        const timeOf = (health: Health): number =>
          (health.latencyMs ?? Number.MAX_SAFE_INTEGER) * (health === this.current ? CLEARLY_FASTER : 1);
        const [best] = sortedBy(this.all, timeOf);
        if (best?.latencyMs !== undefined) this.moveTo(best);
        return sortedBy(sound, (health) => (isDue(health) ? 0 : timeOf(health)));
      }
    }
  }

  private moveTo(health: Health): void {
    if (health !== this.current) this.log.info('the group now uses another member', { member: health.member.name });
    this.current = health;
  }
}
