// A document from a URL that is fetched again and again, with the last good copy kept on disk. The URL may hold a
// secret, so no message and no file name repeats it.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, messageOf } from '../base/errors.ts';
import { replacePrivately } from '../base/files.ts';
import type { Log } from '../base/log.ts';
import { Cancellation } from '../net/cancellation.ts';

/** For how long after the start traffic waits for the first copy, before it is refused. */
const PATIENCE_MS = 10_000;
/** Doubles after each failure. */
const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 300_000;

export interface Subject<T> {
  /** As the log calls it, such as "a list". */
  readonly kind: string;
  /** Tells its saved copy from others. Usually the URL. */
  readonly url: string;
  readonly refreshMs: number;
  /** Where the copy is kept. Without it, a copy lasts as long as the process. */
  readonly folder: string | undefined;
  readonly log: Log;
  download(closing: Cancellation): Promise<Buffer>;
  /** Has no effect, and rejects what must not replace a good copy. */
  read(bytes: Buffer): Promise<T>;
  /** Called as a download comes into use. */
  arrived(value: T): void;
}

export class KeptCopy<T> {
  /** Absent while no copy has ever arrived. */
  value: T | undefined;
  /** Present while the first copy is worth waiting for. It never rejects, and is absent once it has resolved. */
  arrival: Promise<void> | undefined;
  private readonly subject: Subject<T>;
  private readonly path: string | undefined;
  private readonly closing = new Cancellation();
  private savedAt = -Infinity;
  private triedAt = -Infinity;
  private retryMs = FIRST_RETRY_MS;
  /** Absent during a fetch. */
  private timer: NodeJS.Timeout | undefined;
  private endWait: (() => void) | undefined;

  constructor(subject: Subject<T>) {
    this.subject = subject;
    const digest = createHash('sha256').update(subject.url).digest('hex').slice(0, 32);
    this.path = subject.folder && join(subject.folder, `${digest}.txt`);
  }

  async restore(): Promise<void> {
    if (!this.path) return;
    const { kind, log } = this.subject;
    try {
      const { mtimeMs } = await fs.stat(this.path);
      this.value = await this.subject.read(await fs.readFile(this.path));
      this.savedAt = mtimeMs;
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') log.warn(`cannot use the saved copy of ${kind}`, { cause: messageOf(error) });
    }
  }

  start(): void {
    const { refreshMs } = this.subject;
    if (!this.value) this.beginWait();
    // A clock that was set back must not put the next fetch off by more than one interval.
    this.fetchIn(Math.min(Math.max(this.savedAt + refreshMs - Date.now(), 0), refreshMs));
  }

  /** Fetches now, unless that was tried within `restMs`. */
  hurry(restMs: number): void {
    if (!this.timer || performance.now() - this.triedAt < restMs) return;
    clearTimeout(this.timer);
    this.fetchIn(0);
  }

  close(): void {
    clearTimeout(this.timer);
    this.closing.cancel();
    this.endWait?.();
  }

  private beginWait(): void {
    this.arrival = new Promise((resolve) => {
      const timer = setTimeout(() => this.endWait?.(), PATIENCE_MS);
      this.endWait = () => {
        clearTimeout(timer);
        this.arrival = undefined;
        resolve();
      };
    });
  }

  private fetchIn(ms: number): void {
    if (!this.closing.reason) this.timer = setTimeout(() => this.refresh(), ms).unref();
  }

  private async refresh(): Promise<void> {
    const { subject } = this;
    const { kind, log, refreshMs } = subject;
    this.timer = undefined;
    this.triedAt = performance.now();
    try {
      const bytes = await subject.download(this.closing);
      const value = await subject.read(bytes);
      if (this.closing.reason) return;
      this.value = value;
      subject.arrived(value);
      this.endWait?.();
      await this.save(bytes);
      this.retryMs = FIRST_RETRY_MS;
      this.fetchIn(refreshMs);
    } catch (error) {
      if (this.closing.reason) return;
      const fields = { cause: messageOf(error) };
      if (this.value) log.warn(`cannot fetch ${kind}: the last good copy stays in use`, fields);
      else log.error(`cannot fetch ${kind}: whatever depends on it is refused until it arrives`, fields);
      this.endWait?.();
      this.fetchIn(Math.min(this.retryMs, refreshMs));
      this.retryMs = Math.min(2 * this.retryMs, LONGEST_RETRY_MS);
    }
  }

  private async save(bytes: Buffer): Promise<void> {
    if (!this.path) return;
    try {
      await replacePrivately(this.path, bytes);
    } catch (error) {
      this.subject.log.warn(`cannot save a copy of ${this.subject.kind}`, { cause: messageOf(error) });
    }
  }
}
