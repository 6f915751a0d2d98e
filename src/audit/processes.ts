// Starts the audit's processes, and asks them to do things.
import { type ChildProcess, fork } from 'node:child_process';
import { extname } from 'node:path';
import type { Jobs } from './worker.ts';

const WORKER = new URL(`./worker${extname(import.meta.url)}`, import.meta.url);
const ANSWER_TIMEOUT_MS = 120_000;

export class Worker {
  private readonly child: ChildProcess;
  private readonly waiting = new Map<number, (error: string | undefined, result?: unknown) => void>();
  private lastId = 0;

  constructor(env = process.env) {
    this.child = fork(WORKER, { env, serialization: 'advanced', stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
    this.child.on('message', ({ id, error, result }: { id: number; error?: string; result?: unknown }) =>
      this.waiting.get(id)?.(error, result),
    );
    const fail = (cause: unknown): void => {
      for (const settle of this.waiting.values()) settle(`a process of the audit ended: ${cause}`);
    };
    this.child.on('error', fail).on('exit', (status, signal) => fail(signal ?? `status ${status}`));
  }

  ask<Job extends keyof Jobs>(job: Job, argument: Parameters<Jobs[Job]>[0]): Promise<Awaited<ReturnType<Jobs[Job]>>> {
    const id = ++this.lastId;
    return new Promise((resolve, reject) => {
      const settle = (error: string | undefined, result?: unknown): void => {
        clearTimeout(timer);
        this.waiting.delete(id);
        if (error === undefined) resolve(result as Awaited<ReturnType<Jobs[Job]>>);
        else reject(new Error(error));
      };
      const timer = setTimeout(settle, ANSWER_TIMEOUT_MS, 'a process of the audit does not answer');
      this.waiting.set(id, settle);
      this.child.send({ id, job, argument });
    });
  }

  stop(): void {
    this.child.kill('SIGKILL');
  }
}
