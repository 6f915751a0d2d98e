// The loads whose CPU cost is measured, and how contenders take turns under one.
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { requireNamespace } from '../test/peers/process.ts';
import { connectAndClose, openFlows, openStreams } from './load.ts';
import { inTurn } from './report.ts';
import { cpuSeconds } from './usage.ts';

const MiB = 2 ** 20;
const SAMPLE_SECONDS = 0.35;
const CONNECTIONS_PER_STEP = 200;
const ROUND_TRIPS_PER_STEP = 1000;

const counted = (count, noun) => `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;

// `open(entry)` gives `{step, close}`. A step is the same for every contender, and returns its size in the title's unit.
// Streams and flows stay open through all the rounds, so no sample pays for making them.
// `cipherJob` names the load's cryptography in bench/server/cipher-loop.ts, for each role.

export const bytes = (way, count, bytesPerStep = Math.max(32 * MiB, (count * MiB) / 2)) => ({
  title: `CPU s per GiB ${way}, ${counted(count, 'stream')}`,
  warmUpSeconds: 0.5,
  cipherJob: way === 'up' ? { server: 'open', client: 'seal' } : { server: 'seal', client: 'open' },
  async open(entry) {
    const { exchange, close } = await openStreams(entry, count);
    const each = Math.ceil(bytesPerStep / count);
    const sizes = way === 'up' ? [each, 1] : [1, each];
    return { step: () => exchange(...sizes).then(() => (each * count) / (1024 * MiB)), close };
  },
});

export const udp = (count) => ({
  title: `CPU s per 100,000 UDP round trips, ${counted(count, 'flow')}`,
  warmUpSeconds: 2,
  cipherJob: { server: 'roundTrip' },
  async open(entry) {
    const { roundTrips, close } = await openFlows(entry, count);
    const step = () => roundTrips(ROUND_TRIPS_PER_STEP).then(() => ROUND_TRIPS_PER_STEP / 1e5);
    try {
      // One at a time: outline-ss-server can garble a flow's first datagram while another flow begins.
      for (let flow = 0; flow < count; flow++) await roundTrips(1);
    } catch (error) {
      close();
      throw error;
    }
    return { step, close };
  },
});

export const WORK = {
  down: bytes('down', 1),
  up: bytes('up', 1),
  down100: bytes('down', 100),
  up100: bytes('up', 100),
  connections: {
    title: 'CPU s per 10,000 connections',
    // Node.js 24 goes on compiling for some 15,000 connections.
    warmUpSeconds: 6,
    cipherJob: { server: 'connection' },
    open: async (entry) => ({
      step: () => connectAndClose(entry, CONNECTIONS_PER_STEP).then(() => CONNECTIONS_PER_STEP / 1e4),
      close() {},
    }),
  },
  udp: udp(1),
  udp1000: udp(1000),
};

/**
 * Thousands of closed connections to one target would use up the ports, and `connect` would then spend its time in
 * search of a free one, at the cost of whichever server came next. And a stream that has waited for its turn must not
 * start slowly again. The settings are the namespace's own.
 */
export function prepareNamespace() {
  requireNamespace();
  writeFileSync('/proc/sys/net/ipv4/tcp_max_tw_buckets', '0');
  writeFileSync('/proc/sys/net/ipv4/ip_local_port_range', '12000 65000');
  writeFileSync('/proc/sys/net/ipv4/tcp_slow_start_after_idle', '0');
}

/** Closing connections costs CPU after the load has seen its last byte. */
async function cpuOnceQuiet(pid) {
  let seconds = cpuSeconds(pid);
  for (let tries = 0; tries < 20; tries++) {
    const earlier = seconds;
    await sleep(5);
    seconds = cpuSeconds(pid);
    if (seconds - earlier < 0.0005) break;
  }
  return seconds;
}

/** At least one step. Returns the work done. */
async function stepFor(load, seconds) {
  const end = performance.now() + 1000 * seconds;
  let done = 0;
  do done += await load.step();
  while (performance.now() < end);
  return done;
}

/**
 * `paths` is `{name: {pid, entry, warmsUp}}`. `record(name, cost)` takes each sample. `attempt(name, job)` runs
 * whatever may fail, so that the caller chooses whether the others go on. `sitsOut(name)` skips a turn.
 */
export async function measureCpu(work, paths, plan) {
  const { rounds, scale, record, seconds = SAMPLE_SECONDS, attempt = (_, job) => job(), sitsOut } = plan;
  const loads = {};
  for (const [name, { pid, entry, open, warmsUp }] of Object.entries(paths)) {
    await attempt(name, async () => {
      loads[name] = await (open ? open(work) : work.open(entry));
      await stepFor(loads[name], warmsUp ? work.warmUpSeconds * Math.min(1, 2 * scale) : 0);
      await cpuOnceQuiet(pid);
    });
  }
  for (const name of inTurn(Object.keys(loads), rounds)) {
    if (sitsOut?.(name)) continue;
    await attempt(name, async () => {
      const before = cpuSeconds(paths[name].pid);
      const done = await stepFor(loads[name], loads[name].seconds ?? seconds * scale);
      record(name, ((await cpuOnceQuiet(paths[name].pid)) - before) / done);
    });
  }
  for (const load of Object.values(loads)) load.close();
}

/** For a benchmark of a few rows: new processes for each, and long samples. `start(name)` gives `{pid, entry, stop}`. */
export async function measure(row, { names, rounds, scale, start, record }) {
  const paths = {};
  for (const name of names) paths[name] = { ...(await start(name)), warmsUp: true };
  await measureCpu(WORK[row], paths, { rounds, scale: 4 * scale, record: (name, cost) => record(row, name, cost) });
  for (const path of Object.values(paths)) await path.stop();
}
