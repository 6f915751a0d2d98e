// Mixed traffic through a server and a client for a long time. docs/faults.md has the method.
import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Replays } from '../src/protocols/shadowsocks/replays.ts';
import { requireNamespace } from '../test/peers/process.ts';
import { startTarget } from './load.ts';
import { writeBlock } from './page.ts';
import { figure, table } from './report.ts';
import { startRig } from './soak/rig.ts';
import { round } from './soak/round.ts';
import { Traffic } from './soak/traffic.ts';
import { judge } from './soak/verdict.ts';
import { cpuSeconds } from './usage.ts';

const SHARE_OF_A_CORE = 0.22;
const WARM_UP = 0.2;
const SAMPLES = 24;

const { values: flags } = parseArgs({
  options: {
    minutes: { type: 'string', default: '30' },
    seed: { type: 'string', default: '1' },
    write: { type: 'boolean' },
  },
});
const totalMs = Number(flags.minutes) * 60_000;
if (!(totalMs > 0 && totalMs < Infinity)) throw new Error('--minutes takes a number above 0');
/** A short run cannot wait long for its mappings to go, and so may lose datagrams on a loaded machine. */
const udpTimeoutMs = totalMs > 60_000 ? 10_000 : 2000;
requireNamespace();

/** The replay tables have a fixed size, but their pages become resident only as they are first written. */
function replayBytes() {
  const { history, datagramSalts, stampedSalts, windows } = Replays.allocate();
  // Of these, a soak writes all of the index, and only the first few entries: under a 32nd.
  const stamped = (stampedSalts.byteLength + windows.byteLength) / 32;
  return history.byteLength + datagramSalts.byteLength + stamped;
}

async function soak(programs) {
  const traffic = await new Traffic(flags.seed).listen();
  const rig = await startRig(traffic, programs, udpTimeoutMs);
  const lasting = new Map();
  for (const entry of rig.routes) lasting.set(entry, await traffic.stream(entry));
  const counts = { reloads: 0, revocations: 0, resets: 0 };
  const context = { seed: flags.seed, traffic, rig, lasting, counts, socksTarget: await startTarget() };

  const [startedAt, cpuAtStart] = [performance.now(), cpuSeconds(process.pid)];
  const elapsedMs = () => performance.now() - startedAt;
  const cpuMs = () => 1000 * (cpuSeconds(process.pid) - cpuAtStart);
  let rounds = 0;
  async function runUntil(ms) {
    do {
      await round(context, rounds++);
      while (cpuMs() > SHARE_OF_A_CORE * elapsedMs() && elapsedMs() < ms) await sleep(250);
    } while (elapsedMs() < ms);
  }
  const memory = programs.map(() => []);
  async function sample() {
    for (const [at, program] of programs.entries()) memory[at].push(await program.memory());
    const sizes = memory.map((samples) => Object.values(samples.at(-1)).map((bytes) => figure(bytes / 2 ** 20)));
    console.error(`${Math.round(elapsedMs() / 1000)} s, round ${rounds}: live and resident MiB ${sizes.join('  ')}`);
  }
  const handles = () => programs.map((program) => program.handles());
  /** Once they have stood still for longer than a UDP mapping lasts. */
  async function handlesAtRest() {
    let [last, since] = ['', 0];
    await traffic.until('the processes come to rest', () => {
      const now = JSON.stringify(handles());
      if (now !== last) [last, since] = [now, performance.now()];
      return performance.now() - since > 1.5 * udpTimeoutMs + 1000;
    });
    return JSON.parse(last);
  }

  await runUntil(WARM_UP * totalMs);
  // Every other round leaves the server with a spare port.
  await rig.reloadServer(rounds);
  const before = await handlesAtRest();
  await sample();
  do {
    await runUntil(Math.min(totalMs, elapsedMs() + ((1 - WARM_UP) * totalMs) / SAMPLES));
    await sample();
  } while (elapsedMs() < totalMs);

  await rig.reloadServer(rounds);
  const isBack = (now, at) => now.descriptors <= before[at].descriptors && now.threads <= before[at].threads;
  await traffic.until('all is released', () => handles().every(isBack)).catch(() => {});
  const after = handles();
  for (const stream of lasting.values()) await stream.exchange(1, 1);

  const tableBytes = replayBytes();
  const rows = programs.flatMap(({ name, workers }, at) =>
    judge({ name, workers, tableBytes, memory: memory[at], before: before[at], after: after[at] }),
  );
  const { streams, bytes, datagrams, lost } = traffic.counts;
  const failed = rows.filter(({ isFlat }) => !isFlat).map(({ cells }) => cells[0]);
  if (lost > 300 + datagrams / 50) failed.push('lost datagrams');
  const report = [
    `${figure(elapsedMs() / 60_000)} minutes with seed ${flags.seed} on ${cpus().length} cores of ${cpus()[0].model.trim()},` +
      ` Node.js ${process.versions.node}, using ${Math.round((100 * cpuMs()) / elapsedMs())}% of one core.`,
    `Verified: ${streams} streams with ${figure(bytes / 1e6)} MB, and ${datagrams} datagrams, ${lost} of them lost.`,
    `Meanwhile: ${counts.reloads} reloads, ${counts.revocations} revocations and ${counts.resets} resets.`,
    '',
    table([['What', 'Early', 'Late', 'May grow by'], ...rows.map(({ cells }) => cells)]),
    '',
    failed.length > 0 ? `Failed: ${failed.join('; ')}.` : 'Passed.',
  ].join('\n');
  console.log(report);
  if (flags.write) writeBlock('soak', report, 'faults.md');
  return failed.length === 0;
}

const programs = [];
const hasPassed = await soak(programs).catch((error) => console.error(`Failed: ${error.message}`));
for (const { name, seen, stop } of programs) {
  if (!hasPassed) console.error(`\nThe ${name}'s last lines:\n${seen.lines.join('\n')}`);
  await stop();
}
process.exit(hasPassed ? 0 : 1);
