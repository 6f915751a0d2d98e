// Node cannot fork, so the same command line is started again in a session of its own.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { messageOf } from '../../base/errors.ts';

const MARK = 'WINNOW_DETACHED';

/** In the process that `detach` started: the function that tells the first one that all is ready. */
export function claimDetachment(): (() => void) | undefined {
  if (process.env[MARK] === undefined || !process.send) return undefined;
  delete process.env[MARK];
  // With the first process gone, nobody would write the pid file.
  const giveUp = (): void => void process.kill(process.pid, 'SIGTERM');
  if (process.connected) process.once('disconnect', giveUp);
  else giveUp();
  process.channel?.unref();
  return () => {
    process.off('disconnect', giveUp);
    process.send?.('ready', () => {});
  };
}

/** Shows the new process's log until it listens. If it ends before that, so does this one, with the same status. */
export async function detach(pidFile: string): Promise<void> {
  const child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    detached: true,
    env: { ...process.env, [MARK]: '1' },
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
  });
  child.stderr?.pipe(process.stderr);
  const ended = once(child, 'close');
  const isReady = await Promise.race([once(child, 'message').then(() => true), ended.then(() => false)]);
  if (!isReady) {
    process.exitCode = child.exitCode || 1;
    return;
  }
  try {
    // Only now, so that a failed start leaves the file of a running server alone.
    writeFileSync(pidFile, String(child.pid));
  } catch (error) {
    child.kill();
    await ended;
    throw new Error(`cannot write the pid file, so the server is stopped again: ${messageOf(error)}`);
  }
  // What it logged before it said so is in the pipe already.
  await new Promise(setImmediate);
  child.stderr?.destroy();
  child.disconnect();
  child.unref();
}
