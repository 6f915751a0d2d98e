// What no server can avoid, each as a path that is measured like a contender's.
import { execFileSync, fork, spawn } from 'node:child_process';
import { on, once } from 'node:events';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { nextAddress, startListener } from '../../test/peers/process.ts';
import { DOWNLOAD_PORT } from './delay.ts';

export const COPY = 'copy';
export const COPY_JS = 'copy-js';
export const CIPHER = 'crypto';
export const BARE_NODE = 'bare node';
export const FLOORS = [COPY, COPY_JS, CIPHER, BARE_NODE];

async function startLoop(program, leadingWords, target) {
  const [address, downloads] = [nextAddress(), nextAddress()];
  const words = [...leadingWords, target.host, address.port, target.port, downloads.port, DOWNLOAD_PORT];
  return { ...(await startListener(program, address, () => words)), downloads };
}

/** Returns a function that starts a loop to `target`. Its `downloads` is a second port, which leads to the download. */
export function buildCopy(folder) {
  const [source, program] = [fileURLToPath(new URL('copy.c', import.meta.url)), join(folder, 'copy')];
  execFileSync(process.env.CC || 'cc', ['-std=gnu11', '-O2', '-Wall', '-Wextra', source, '-o', program]);
  return (target) => startLoop(program, [], target);
}

export const startCopyJs = (node, target) =>
  startLoop(node, [fileURLToPath(new URL('copy.js', import.meta.url))], target);

/** It takes no load from outside, so it has its own `open`. A step is a whole sample. */
export async function cipherPath(node, role, method) {
  const child = fork(new URL('cipher-loop.ts', import.meta.url), { execPath: node });
  const messages = on(child, 'message', { close: ['exit'] });
  async function answer() {
    const { value } = await messages.next();
    if (!value) throw new Error('its process ended');
    return value[0].done;
  }
  await answer();
  async function open(work) {
    const step = () => {
      child.send({ method, job: work.cipherJob[role] }, () => {});
      return answer();
    };
    // For the compiler.
    await step();
    return { step, close() {}, seconds: 0 };
  }
  return { pid: child.pid, open, stop: () => child.kill() };
}

/** It waits for the end of its input, so it cannot outlive this process. */
export async function bareNodePath(node) {
  const child = spawn(node, ['-e', 'fs.readSync(0, Buffer.alloc(1))'], { stdio: ['pipe', 'ignore', 'ignore'] });
  await once(child, 'spawn');
  return { pid: child.pid, stop: () => child.kill() };
}
