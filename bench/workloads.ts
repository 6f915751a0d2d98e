// The rows of the server benchmark, and how each is measured.
import { setTimeout as sleep } from 'node:timers/promises';
import { connectAndClose, connectAndHold, download, roundTrips, upload } from './load.ts';
import { inTurn } from './report.ts';
import { cpuSeconds, residentKiB } from './usage.ts';

const GiB = 2 ** 30;
const IDLE_CONNECTIONS = 4000;
const SETTLE_MS = 500;

/** A sample runs `amount` of the load and is scaled to `unit`. `times` is the least advantage we aim for. */
const bytes = (title, move, streams) => ({
  title: `CPU s per GiB ${title}`,
  load: (entry, amount) => move(entry, amount, streams),
  unit: GiB,
  amount: GiB / 2,
  times: 1.25,
});
const udp = (title, flows) => ({
  title: `CPU s per 100,000 UDP round trips, ${title}`,
  load: (entry, amount) => roundTrips(entry, amount, flows),
  unit: 1e5,
  amount: 3e4,
  times: 1.25,
});
const CPU_ROWS = {
  down: bytes('down, 1 stream', download, 1),
  up: bytes('up, 1 stream', upload, 1),
  down100: bytes('down, 100 streams', download, 100),
  up100: bytes('up, 100 streams', upload, 100),
  connections: { title: 'CPU s per 10,000 connections', load: connectAndClose, unit: 1e4, amount: 1e4, times: 1 },
  udp: udp('1 flow', 1),
  udp1000: udp('1,000 flows', 1000),
};

export const ROWS = {
  ...CPU_ROWS,
  rest: { title: 'MiB at rest', under: 80 },
  idle: { title: 'KiB per idle connection', under: 16 },
};

export const WORKLOADS = [...Object.keys(CPU_ROWS), 'memory'];

/** Closing connections costs CPU after the load has seen its last byte. */
async function cpuOnceQuiet(pid) {
  let seconds = cpuSeconds(pid);
  for (let tries = 0; tries < 50; tries++) {
    const earlier = seconds;
    await sleep(20);
    seconds = cpuSeconds(pid);
    if (seconds - earlier < 0.001) break;
  }
  return seconds;
}

/** One process of each server lasts through all the rounds of a workload, as a real one would. */
async function measureCpu(row, { names, rounds, scale, start, record }) {
  const { load, unit, amount } = CPU_ROWS[row];
  const paths = {};
  for (const name of names) {
    paths[name] = await start(name);
    await load(paths[name].entry, amount);
  }
  for (const name of inTurn(names, rounds)) {
    const { pid, entry } = paths[name];
    const before = await cpuOnceQuiet(pid);
    await load(entry, amount * scale);
    record(row, name, (((await cpuOnceQuiet(pid)) - before) * unit) / (amount * scale));
  }
  for (const path of Object.values(paths)) await path.stop();
}

/** Each sample has a new process, since memory freed by an earlier load would hide what the connections take. */
async function measureMemory({ names, rounds, start, record }) {
  for (const name of inTurn(names, rounds)) {
    const { pid, entry, stop } = await start(name);
    await connectAndClose(entry, 1);
    await sleep(SETTLE_MS);
    const atRest = residentKiB(pid);
    const sockets = await connectAndHold(entry, IDLE_CONNECTIONS);
    await sleep(SETTLE_MS);
    record('rest', name, atRest / 1024);
    record('idle', name, (residentKiB(pid) - atRest) / IDLE_CONNECTIONS);
    if (sockets.some((socket) => socket.destroyed)) throw new Error(`${name} closed idle connections`);
    for (const socket of sockets) socket.destroy();
    await stop();
  }
}

/** `plan.start(name)` gives `{pid, entry, stop}`, and `plan.record(row, name, value)` takes each sample. */
export const measure = (workload, plan) => (workload === 'memory' ? measureMemory(plan) : measureCpu(workload, plan));
