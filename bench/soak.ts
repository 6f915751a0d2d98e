// Mixed traffic through a server and a client for a long time. docs/faults.md has the method.
import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Replays } from '../src/protocols/shadowsocks/replays.ts';
import { requireNamespace } from '../test/peers/process.ts';
import { startTarget } from './load.ts';
import { writeBlock } from './page.ts';
import { figure, table } from './report.ts';
import { startRig, UDP_TIMEOUT_MS } from './soak/rig.ts';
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
requireNamespace();

function sharedBytes(value) {
  if (value instanceof SharedArrayBuffer) return value.byteLength;
  if (typeof value !== 'object' || ArrayBuffer.isView(value)) return 0;
  return Object.values(value).reduce((sum, each) => sum + sharedBytes(each), 0);
}

async function soak(programs) {
  const traffic = await new Traffic(flags.seed).listen();
  const rig = await startRig(traffic, programs);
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

  await runUntil(WARM_UP * totalMs);
  // Until the UDP mappings have timed out.
  await sleep(1.5 * UDP_TIMEOUT_MS);
  const before = handles();
  await sample();
  do {
    await runUntil(Math.min(totalMs, elapsedMs() + ((1 - WARM_UP) * totalMs) / SAMPLES));
    await sample();
  } while (elapsedMs() < totalMs);

  let after;
  const isBack = (now, at) => now.descriptors <= before[at].descriptors && now.threads <= before[at].threads;
  await traffic.until('all is released', () => (after = handles()).every(isBack)).catch(() => {});
  for (const stream of lasting.values()) await stream.exchange(1, 1);

  const tableBytes = sharedBytes(Replays.allocate());
  const rows = programs.flatMap(({ name, workers }, at) =>
    judge({ name, workers, tableBytes, memory: memory[at], before: before[at], after: after[at] }),
  );
  const { streams, bytes, datagrams, resent } = traffic.counts;
  const failed = rows.filter(({ isFlat }) => !isFlat).map(({ cells }) => cells[0]);
  if (resent > 50 + datagrams / 100) failed.push('lost datagrams');
  const report = [
    `${figure(elapsedMs() / 60_000)} minutes with seed ${flags.seed} on ${cpus().length} cores of ${cpus()[0].model.trim()},` +
      ` Node.js ${process.versions.node}, using ${Math.round((100 * cpuMs()) / elapsedMs())}% of one core.`,
    `Verified: ${streams} streams with ${figure(bytes / 1e6)} MB, and ${datagrams} datagrams, ${resent} of them sent again.`,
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
