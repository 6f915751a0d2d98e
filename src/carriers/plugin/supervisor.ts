// Keeps a plugin running.
import { codeOf } from '../../base/errors.ts';
import { type Log, withFields } from '../../base/log.ts';
import type { Address } from '../../net/address.ts';
import { sockets } from '../../net/sockets/index.ts';
import { Output } from './output.ts';
import type { Ends, Program } from './program.ts';
import { Run } from './run.ts';

const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 30_000;
/** A run this long was no failure to start, so the pauses begin anew. */
const STEADY_MS = 10_000;

/** How often a plugin that has just started is tried, until it listens. */
export const POLL_MS = 20;
export const LOOPBACK: Address = { host: '127.0.0.1', port: 0 };

/** A plugin cannot say which port it picked, so we take one and let it go. Rejects as listening does. */
export async function vacant(at: Address, ipv6Only?: boolean): Promise<Address> {
  const listener = await sockets.listen(at, { ipv6Only }, (stream) => stream.abort());
  listener.close();
  return listener.local;
}

export class Supervisor {
  /** The latest run, which may be over. Nothing before the start, or if no process could be made. */
  current: Promise<Run | undefined> = Promise.resolve(undefined);
  readonly output: Output;
  private readonly program: Program;
  private readonly log: Log;
  private readonly findEnds: () => Promise<Ends>;
  private pauseMs = FIRST_PAUSE_MS;
  private pause: NodeJS.Timeout | undefined;
  private isStopped = false;

  constructor(program: Program, log: Log, findEnds: () => Promise<Ends>) {
    this.program = program;
    this.log = withFields(log, { plugin: program.name });
    this.output = new Output(program, this.log);
    this.findEnds = findEnds;
  }

  /** A first run whose failure is the caller's to report. `keep` makes it the first of many. */
  async tryOnce(): Promise<Run> {
    const ends = await this.findEnds();
    this.output.last = undefined;
    return new Run(this.program, ends, this.output, this.log);
  }

  keep(starting: Run | Promise<Run> = this.tryOnce()): void {
    this.current = Promise.resolve(starting).then(
      (run) => {
        void run.ended.then((cause) => this.restart(cause, performance.now() - run.startedAt));
        return run;
      },
      (error) => void this.restart(codeOf(error), 0),
    );
  }

  /** For good. */
  async stop(): Promise<void> {
    this.isStopped = true;
    clearTimeout(this.pause);
    await (await this.current)?.stop();
  }

  private restart(cause: string | undefined, ranMs: number): void {
    if (this.isStopped) return;
    if (ranMs >= STEADY_MS) this.pauseMs = FIRST_PAUSE_MS;
    this.log.error('the plugin has ended, and connections fail until it is back', {
      cause,
      said: this.output.last,
      restartInMs: this.pauseMs,
    });
    this.pause = setTimeout(() => this.keep(), this.pauseMs);
    this.pauseMs = Math.min(2 * this.pauseMs, LONGEST_PAUSE_MS);
  }
}
