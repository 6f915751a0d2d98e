// Runs one target. A case depends on nothing but the seed, the target's name and its own number.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { mutate, Random } from './mutate.ts';
import { isRefusal, type Target } from './target.ts';

const SHORT_RUNS = 500;
const MAX_FINDINGS = 3;
/** Of processor time, and only in a timed run. Work that grows with the square of 64 KiB takes longer. */
const SLOW_MS = 1000;
const HANG_SECONDS = 60;

// A parser that spins cannot be stopped from its own thread.
const watchdog = new Worker(
  `const { parentPort } = require('node:worker_threads');
  const fs = require('node:fs');
  let timer;
  parentPort.on('message', (running) => {
    clearTimeout(timer);
    if (running) timer = setTimeout(() => {
      fs.writeFileSync(running.path, running.input, 'latin1');
      fs.writeSync(2, 'a case hangs: ' + running.path + '\\n');
      process.kill(process.pid, 'SIGKILL');
    }, ${HANG_SECONDS * 1000});
  });`,
  { eval: true, execArgv: [] },
);

/** What was thrown where no caller could catch it. */
const strays: unknown[] = [];
export const reportStray = (error: unknown): void => void strays.push(error);
process.on('uncaughtException', reportStray);
process.on('unhandledRejection', reportStray);

export async function runCase(target: Target, input: Buffer, key: string): Promise<boolean> {
  let isAccepted = false;
  try {
    isAccepted = Boolean(await target.run(Buffer.from(input), new Random(`${key} run`)));
  } catch (error) {
    if (!isRefusal(error)) strays.push(error);
  }
  await nextTurn();
  if (strays.length > 0) throw strays.splice(0)[0];
  return isAccepted;
}

export async function campaign(target: Target, { seed, seconds, findingsFolder }) {
  watchdog.postMessage({ path: join(findingsFolder, `${target.name}.seeds`), input: '' });
  const given = typeof target.seeds === 'function' ? await target.seeds() : target.seeds;
  const seeds = given.map((each) => Buffer.from(each));
  const findings = new Map<string, string>();
  const end = performance.now() + 1000 * seconds;
  let [runs, accepted, slowestMs] = [0, 0, 0];
  // A timed run does all that the short one does, so that it too can demand accepted inputs.
  while ((runs < (target.runs ?? SHORT_RUNS) || performance.now() < end) && findings.size < MAX_FINDINGS) {
    const key = `${target.name}.${seed}.${runs++}`;
    const input = mutate(seeds, typeof given[0] === 'string', new Random(key));
    const path = join(findingsFolder, key);
    watchdog.postMessage({ path, input: input.toString('latin1') });
    const start = process.cpuUsage();
    try {
      if (await runCase(target, input, key)) accepted++;
      const ms = process.cpuUsage(start).user / 1000;
      slowestMs = Math.max(slowestMs, ms);
      if (seconds && ms > SLOW_MS) throw new Error(`${input.length} bytes took ${ms.toFixed()} ms`);
    } catch (error) {
      const stack = String(error?.stack ?? error);
      const place = /^ +at .*/m.exec(stack)?.[0] ?? stack;
      if (findings.has(place)) continue;
      writeFileSync(path, input);
      findings.set(place, `${stack.slice(0, 1500)}\nAgain: npm run fuzz -- --replay ${path}`);
    }
  }
  watchdog.postMessage(undefined);
  return { runs, accepted, slowestMs, findings: [...findings.values()] };
}
