import type { Context } from '../../base/context.ts';
import { Deadlines } from '../../base/deadlines.ts';
import { asError, ConfigError, codeOf } from '../../base/errors.ts';
import { parseDuration } from '../../base/units.ts';
import type { Address } from '../../net/address.ts';
import type { Cancellation } from '../../net/cancellation.ts';
import type { Binding, DialOptions, Outbound } from '../../net/dialer.ts';
import { type NetErrorCode, TargetError } from '../../net/errors.ts';
import { Race } from '../../net/race.ts';
import { LateDialError, ResendingStream } from '../../net/resending.ts';
import type { Stream } from '../../net/stream.ts';
import { GroupPackets } from './group-packets.ts';
import type { Health, Member } from './health.ts';
import { Roster } from './roster.ts';
import type { GroupOptions } from './schema.ts';
import { WatchedStream } from './watched.ts';

export type { Member };

export function createGroup(options: GroupOptions, members: readonly Member[], { log }: Context): Outbound {
  if (options.preferFirst !== undefined && options.type !== 'failover') {
    throw new ConfigError(['preferFirst'], 'preferFirst is for groups of type failover');
  }
  const { interval = '30s', timeout = '5s' } = options.check ?? {};
  const timeoutMs = parseDuration(timeout);
  // In a failover, block ends the list. It is no member, since it would always look the soundest.
  const blockAt = options.type === 'failover' ? members.findIndex(({ isBlock }) => isBlock) : -1;
  const block = members[blockAt]?.dialer;
  if (block && blockAt === 0) return block;
  const roster = new Roster(
    options,
    block ? members.slice(0, blockAt) : members,
    { intervalMs: parseDuration(interval), timeoutMs },
    log,
  );
  const patience = new Deadlines(timeoutMs);

  async function connect(target: Address, { cancellation, permits, asker, sendsAtOnce }: DialOptions): Promise<Stream> {
    /** Those whose dial has not failed. */
    const candidates = new Set(roster.all);
    let mayBeTarget = false;

    async function attempt(health: Health, own: Cancellation): Promise<Stream> {
      const since = performance.now();
      const dialFailed = (error: Error): void => {
        candidates.delete(health);
        mayBeTarget ||= health.member.isDirect || error instanceof TargetError;
        roster.dialFailed(health, target, since, error);
      };
      const unanswered = (): void => roster.unanswered(health, target, since);
      health.used();
      try {
        const stream = await health.member.dialer.connect(target, { cancellation: own, permits, asker, sendsAtOnce });
        const dialMs = performance.now() - since;
        const answered = (waitedMs?: number): void => roster.answered(health, target, waitedMs && dialMs + waitedMs);
        return new WatchedStream(stream, patience, { answered, unanswered, dialFailed });
      } catch (thrown) {
        const error = asError(thrown);
        if (own.reason) {
          // Timers may fire a little early by this clock.
          if (performance.now() - since >= 0.9 * timeoutMs || codeOf(own.reason) === 'ETIMEDOUT') unanswered();
        } else if (codeOf(error) === 'EBLOCKED' && !(error instanceof TargetError)) {
          // What our own policy refuses must not find another way. This ends the race.
          own.cancel(error);
        } else dialFailed(error);
        throw error;
      }
    }

    async function dial(parent: Cancellation | undefined): Promise<Stream> {
      const race = new Race<Stream>({ staggerMs: timeoutMs, cancellation: parent, discard: (loser) => loser.abort() });
      const order = roster.order([...candidates], 'tcp', target);
      race.enter(order.map((health) => (own) => attempt(health, own)));
      race.closeEntries();
      try {
        return await race.winner;
      } catch (thrown) {
        const error = asError(thrown);
        if (!mayBeTarget || parent?.reason || codeOf(error) === 'EBLOCKED') throw error;
        // A group around this one must not blame it for the target.
        throw new TargetError(codeOf(error) as NetErrorCode, error.message, { cause: error });
      }
    }

    const first = await dial(cancellation).catch((error) => {
      if (!block || cancellation?.reason) throw error;
      return block.connect(target, {});
    });
    return new ResendingStream(first, {
      wants: (error) => error instanceof LateDialError && candidates.size > 0,
      redial: (own) => dial(own).catch((error) => Promise.reject(new LateDialError(asError(error)))),
    });
  }

  const carriers = roster.all.filter(({ member }) => member.dialer.openPackets);
  const binders = roster.all.filter(({ member }) => member.dialer.bind);

  async function bind(peer: Address, dialOptions: DialOptions): Promise<Binding> {
    let failure: unknown;
    for (const { member } of roster.order(binders, 'tcp', peer)) {
      try {
        return await (member.dialer.bind?.(peer, dialOptions) as Promise<Binding>);
      } catch (error) {
        if (dialOptions.cancellation?.reason || codeOf(error) === 'EBLOCKED') throw error;
        failure ??= error;
      }
    }
    throw failure;
  }

  return {
    connect,
    openPackets: carriers.length > 0 ? (own) => new GroupPackets(roster, carriers, patience, own) : undefined,
    bind: binders.length > 0 ? bind : undefined,
    start: () => roster.checks?.start(),
    close: () => roster.checks?.close(),
  };
}
