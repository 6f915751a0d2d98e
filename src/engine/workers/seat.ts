// A place in the pool, and the threads that hold it one after another.
import { createRequire } from 'node:module';
import { extname } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Worker } from 'node:worker_threads';
import { messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { type Briefing, type Calls, errorOf, type Question, type Report } from './messages.ts';

const ENTRY = new URL(`./thread${extname(import.meta.url)}`, import.meta.url);
/** The first death costs no wait. */
const BACK_OFF_MS = [0, 250, 1000, 4000, 15_000, 30_000];
/** A thread that has served for so long ends a crash loop. */
const STEADY_MS = 60_000;
const DEATHS_TO_GIVE_UP = 3;
const WATCH_MS = 10_000;
/** Counted in rounds and not in time, so that a machine's sleep does not look like a hang. */
const SILENT_ROUNDS = 6;

export class ThreadGone extends Error {}

export interface SeatOwner {
  readonly log: Log;
  briefing(place: number): Briefing;
  /** Brings a new thread up to date, and calls its seat's `serve`. */
  admit(seat: Seat): Promise<void>;
  onLine(seat: Seat, line: Extract<Report, { level: string }>): void;
  onSpent?: (id: string) => void;
  /** Its descriptors are closed by now. */
  onDeath(seat: Seat): void;
}

function newThread(workerData: Briefing): Worker {
  if (!ENTRY.pathname.endsWith('.ts')) return new Worker(ENTRY, { workerData });
  // Source needs its loader, which a thread does not inherit.
  const loader = pathToFileURL(createRequire(ENTRY).resolve('tsx/esm/api').replace(/cjs$/, 'mjs'));
  const program = `import(${JSON.stringify(loader)}).then((tsx) => (tsx.register(), import(${JSON.stringify(ENTRY)})))`;
  return new Worker(program, { eval: true, execArgv: [], workerData });
}

export class Seat {
  readonly place: number;
  /** It has the pool's config and keys. */
  isServing = false;
  private readonly owner: SeatOwner;
  private thread: Worker | undefined;
  private readonly waiting = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>();
  private lastId = 0;
  private deaths = 0;
  private servingSince = 0;
  private cause: string | undefined;
  private retry: NodeJS.Timeout | undefined;
  private isClosing = false;

  constructor(place: number, owner: SeatOwner) {
    this.place = place;
    this.owner = owner;
  }

  get isGivenUp(): boolean {
    return !this.isServing && this.deaths >= DEATHS_TO_GIVE_UP;
  }

  /** Resolves when the thread answers. */
  async start(): Promise<void> {
    const thread = newThread(this.owner.briefing(this.place));
    this.thread = thread;
    let silence = 0;
    const watchdog = setInterval(() => {
      if (++silence > SILENT_ROUNDS) this.dismiss('it has stopped answering');
      else this.tell('ping');
    }, WATCH_MS).unref();
    thread.on('message', (report: Report) => {
      silence = 0;
      this.receive(report);
    });
    thread.on('error', (error) => {
      this.cause ??= messageOf(error);
    });
    thread.on('exit', () => {
      clearInterval(watchdog);
      this.bury();
    });
    await this.ask('ping');
  }

  serve(): void {
    this.isServing = true;
    this.servingSince = performance.now();
  }

  /** Rejects with ThreadGone if there is no thread, or once it has ended. */
  ask<Call extends keyof Calls>(
    call: Call,
    ...args: Parameters<Calls[Call]>
  ): Promise<Awaited<ReturnType<Calls[Call]>>> {
    return new Promise((resolve, reject) => {
      if (!this.thread) throw new ThreadGone('the worker has ended');
      const question: Question = { id: ++this.lastId, call, args };
      this.thread.postMessage(question);
      this.waiting.set(question.id, { resolve: resolve as (value: unknown) => void, reject });
    });
  }

  /** Never rejects. A thread that fails at this is out of step with the others, and is replaced. */
  async tell<Call extends keyof Calls>(call: Call, ...args: Parameters<Calls[Call]>): Promise<void> {
    await this.ask(call, ...args).catch((error) => this.dismissFor(error));
  }

  /** Ends the thread, and starts no other. */
  async close(): Promise<void> {
    this.stayEmpty();
    await this.thread?.terminate();
  }

  stayEmpty(): void {
    this.isClosing = true;
    clearTimeout(this.retry);
  }

  private dismissFor(error: unknown): void {
    if (!(error instanceof ThreadGone)) this.dismiss(messageOf(error));
  }

  private dismiss(cause: string): void {
    this.cause ??= cause;
    if (this.thread) void this.thread.terminate();
    else this.bury();
  }

  private receive(report: Report): void {
    if ('level' in report) this.owner.onLine(this, report);
    else if ('spent' in report) this.owner.onSpent?.(report.spent);
    else this.answer(report);
  }

  private answer(report: Extract<Report, { id: number }>): void {
    const asker = this.waiting.get(report.id);
    this.waiting.delete(report.id);
    if (report.failure) asker?.reject(errorOf(report.failure));
    else asker?.resolve(report.value);
  }

  private bury(): void {
    const { cause = 'it has exited' } = this;
    if (this.isServing && performance.now() - this.servingSince >= STEADY_MS) this.deaths = 0;
    const waitMs = BACK_OFF_MS[Math.min(this.deaths++, BACK_OFF_MS.length - 1)];
    [this.thread, this.cause, this.isServing] = [undefined, undefined, false];
    for (const { reject } of this.waiting.values()) reject(new ThreadGone(cause));
    this.waiting.clear();
    this.owner.onDeath(this);
    if (this.isClosing) return;
    this.owner.log.error('a worker has died, and will be replaced', { worker: this.place, cause, waitMs });
    this.retry = setTimeout(() => void this.replace(), waitMs);
  }

  private async replace(): Promise<void> {
    try {
      await this.start();
      await this.owner.admit(this);
      if (this.isServing) this.owner.log.info('a worker has been replaced', { worker: this.place });
    } catch (error) {
      if (!this.isClosing) this.dismissFor(error);
    }
  }
}
