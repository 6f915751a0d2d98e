// Active health checks: one HEAD request through each member, to the user's URL. There is no default one.
import { ConfigError, codeOf } from '../../base/errors.ts';
import { importLater } from '../../base/later.ts';
import type { Log } from '../../base/log.ts';
import { parseHost } from '../../net/address.ts';
import { Cancellation, withTimeout } from '../../net/cancellation.ts';
import type { Health } from './health.ts';

const loadFetch = importLater(() => import('../../carriers/fetch.ts'));

export interface Timing {
  readonly intervalMs: number;
  readonly timeoutMs: number;
}

function parseUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== 'http:' && url?.protocol !== 'https:') {
    throw new ConfigError(['check', 'url'], 'this has to be an http:// or https:// URL');
  }
  parseHost(url.hostname);
  return url;
}

export class Checks {
  /** False while no member passes. The URL itself may be dead then, so that a failed check condemns nobody. */
  areTelling = true;
  private readonly url: URL;
  private readonly members: readonly Health[];
  private readonly timing: Timing;
  private readonly log: Log;
  private running: Cancellation | undefined;
  private timer: NodeJS.Timeout | undefined;
  private isBusy = false;
  private lastAt = 0;

  constructor(url: string, members: readonly Health[], timing: Timing, log: Log) {
    this.url = parseUrl(url);
    this.members = members;
    this.timing = timing;
    this.log = log;
  }

  start(): void {
    if (this.running) return;
    this.running = new Cancellation();
    this.timer = setInterval(() => this.round(), this.timing.intervalMs).unref();
    void this.round();
  }

  close(): void {
    clearInterval(this.timer);
    this.running?.cancel();
    this.running = undefined;
  }

  /** Starts a round before its time, but not more than one in a timeout. */
  hurry(): void {
    if (performance.now() - this.lastAt >= this.timing.timeoutMs) void this.round();
  }

  private async round(): Promise<void> {
    const { running, members } = this;
    if (!running || this.isBusy) return;
    this.isBusy = true;
    const startedAt = performance.now();
    this.lastAt = startedAt;
    const failures = await Promise.all(members.map((health) => this.check(health, running)));
    this.isBusy = false;
    if (running.reason) return;

    const areTelling = failures.includes(undefined);
    if (this.areTelling && !areTelling) this.log.warn('no member passes the check', { cause: failures[0] });
    if (!this.areTelling && areTelling) this.log.info('the check is passed again');
    this.areTelling = areTelling;
    if (!areTelling) return;
    for (const [index, health] of members.entries()) {
      // One that has carried an answer meanwhile works, whatever keeps it from this URL.
      if (failures[index] && health.answeredAt < startedAt) health.failed(`check: ${failures[index]}`);
    }
  }

  /** Returns the cause of a failure. Any status is a pass, since it came through the tunnel. */
  private async check(health: Health, running: Cancellation): Promise<string | undefined> {
    try {
      const { fetchVia } = await loadFetch();
      if (running.reason) throw running.reason;
      const startedAt = performance.now();
      await withTimeout(this.timing.timeoutMs, running, (cancellation) =>
        fetchVia(health.member.dialer, this.url, { cancellation, method: 'HEAD', maxBytes: 0 }),
      );
      health.answered();
      health.measured(performance.now() - startedAt);
      return undefined;
    } catch (error) {
      return codeOf(error) ?? 'failed';
    }
  }
}
