import { codeOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';

/** Both families of two names: one name may well fail by itself. */
const FAILURES_IN_A_ROW = 4;

/** Tells the log when name servers stop answering, and when they answer again. It names nothing that was asked. */
export class Outage {
  private readonly log: Log;
  private readonly warn: Log['warn'];
  private failures = 0;
  private isReported = false;

  constructor(log: Log) {
    this.log = log;
    this.warn = throttled((message, fields) => {
      this.isReported = true;
      log.warn(message, fields);
    });
  }

  failed(error: unknown): void {
    if (++this.failures < FAILURES_IN_A_ROW || this.isReported) return;
    this.warn('the name servers give no answers, so names cannot be reached', { cause: codeOf(error) });
  }

  answered(): void {
    if (this.isReported) this.log.info('the name servers answer again');
    this.failures = 0;
    this.isReported = false;
  }
}
