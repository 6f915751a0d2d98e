// Memory, and the time to start. Each sample has a new process: memory freed by an earlier load would hide growth.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { nextAddress } from '../../test/peers/process.ts';
import { connectAndClose, openStreams } from '../load.ts';
import { cpuSeconds, residentKiB } from '../usage.ts';

const SETTLE_MS = 500;
const RESTING_CPU_SECONDS = 0.01;
const START_TIMEOUT_MS = 10_000;

/** A first start goes on after the port is open, so rest begins once the process has stopped using the CPU. */
export async function untilResting({ pid }) {
  for (let tries = 0; tries < 20; tries++) {
    const before = cpuSeconds(pid);
    await sleep(SETTLE_MS);
    if (Math.abs(cpuSeconds(pid) - before) < RESTING_CPU_SECONDS) break;
  }
}

export async function kiBAtRest(path) {
  if (path.entry) await connectAndClose(path.entry, 1);
  await untilResting(path);
  return residentKiB(path.pid);
}

export async function kiBPerIdleConnection(path, count) {
  const atRest = await kiBAtRest(path);
  const streams = await openStreams(path.entry, count);
  try {
    await sleep(SETTLE_MS);
    if (!streams.allOpen()) throw new Error('it closed idle connections');
    return (residentKiB(path.pid) - atRest) / count;
  } finally {
    streams.close();
  }
}

export async function msForBareNode({ node }) {
  const start = performance.now();
  await once(spawn(node, ['-e', '0'], { stdio: 'ignore' }), 'exit');
  return performance.now() - start;
}

function accepts(address) {
  const socket = net.connect(address);
  return once(socket, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

/** Until the proxy's port takes a connection. No server is needed for that. */
export async function msToListen({ node, connectArgs }, key, folder) {
  const address = nextAddress();
  const start = performance.now();
  const child = spawn(node, connectArgs(address, nextAddress(), key, folder), { stdio: 'ignore' });
  const exited = once(child, 'exit');
  try {
    while (!(await accepts(address))) {
      if (child.exitCode !== null || performance.now() - start > START_TIMEOUT_MS) throw new Error('it did not listen');
      await sleep(2);
    }
    return performance.now() - start;
  } finally {
    child.kill();
    await exited;
  }
}
