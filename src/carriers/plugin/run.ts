// One run of a plugin. It leads a process group of its own, so that its children end with it, and so that Ctrl-C
// leaves it to carry the connections that are draining.
import { type ChildProcess, spawn } from 'node:child_process';
import { codeOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { holdInternalPort } from '../../net/internal-ports.ts';
import type { Output } from './output.ts';
import { type Ends, environmentOf, type Program } from './program.ts';

const GRACE_SECONDS = 2;
/** For the last output of a plugin whose pipes some stray child still holds. */
const LAST_OUTPUT_MS = 200;

/**
 * Ends the group $1 when its input closes without a line, which the kernel sees to however we die. A shell needs far
 * less memory than a second Node, and this one is given nothing but a number.
 */
const WATCHDOG = `read _ || { kill -s TERM -- -$1 && sleep ${GRACE_SECONDS} && kill -s KILL -- -$1; }`;

function startWatchdog(group: number, log: Log): ChildProcess {
  const watchdog = spawn('/bin/sh', ['-c', WATCHDOG, 'winnow-watchdog', String(group)], {
    detached: true,
    env: { PATH: '/usr/bin:/bin' },
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  watchdog.on('error', (error) => log.warn('if winnow is killed, the plugin will stay', { cause: codeOf(error) }));
  watchdog.stdin?.on('error', () => {});
  watchdog.unref();
  return watchdog;
}

export class Run {
  readonly ends: Ends;
  readonly startedAt = performance.now();
  /** Resolves with the cause once it has ended and its output has been read. */
  readonly ended: Promise<string>;
  isOver = false;
  private readonly child: ChildProcess;
  private readonly watchdog: ChildProcess | undefined;
  private killer: NodeJS.Timeout | undefined;

  constructor(program: Program, ends: Ends, output: Output, log: Log) {
    this.ends = ends;
    const env = environmentOf(program, ends);
    // Its input stays open, since some plugins take the end of it for the end of their parent.
    const child = spawn(program.path, program.args, { detached: true, env });
    this.child = child;
    this.ended = new Promise((resolve) => {
      child.on('error', (error) => {
        this.isOver = true;
        resolve(codeOf(error) ?? 'it cannot be run');
      });
      child.on('exit', () => this.clearUp());
      child.on('close', (status, signal) => resolve(signal ?? `exit status ${status}`));
    });
    void this.ended.then(holdInternalPort(ends.local.port));
    if (child.pid === undefined) return;
    output.follow(child.stdout);
    output.follow(child.stderr);
    this.watchdog = startWatchdog(child.pid, log);
  }

  async stop(): Promise<void> {
    if (!this.isOver && !this.killer) {
      this.signal('SIGTERM');
      this.killer = setTimeout(() => this.signal('SIGKILL'), GRACE_SECONDS * 1000);
    }
    await this.ended;
  }

  private signal(signal: NodeJS.Signals): void {
    try {
      if (this.child.pid !== undefined) process.kill(-this.child.pid, signal);
    } catch (error) {
      // We have become another user since. The watchdog has not.
      if (codeOf(error) === 'EPERM') this.watchdog?.stdin?.end();
    }
  }

  private clearUp(): void {
    this.isOver = true;
    clearTimeout(this.killer);
    this.signal('SIGKILL');
    if (this.watchdog?.stdin?.writable) this.watchdog.stdin.end('\n');
    setTimeout(() => {
      this.child.stdout?.destroy();
      this.child.stderr?.destroy();
    }, LAST_OUTPUT_MS).unref();
  }
}
