// The audit's measurement of one constant shape, from what tcpdump saw. No other tunnel runs beside it.
// It needs real root: tcpdump insists on setting its groups, which a user namespace forbids.
//   npm run bench:capture -- [--visits 40] [--control-visits 10] [--window 800] [--shape constant:16mbit] [--tls]
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { DIRECTIONS, going, quantiles } from '../src/audit/features.ts';
import { examine, isSoundControl } from '../src/audit/findings.ts';
import { Lab } from '../src/audit/lab.ts';
import { packetsOf } from '../src/audit/packets.ts';
import { describeScore, percent } from '../src/audit/text.ts';
import { schedule, tracesOf, visitAll } from '../src/audit/visits.ts';
import { PAGES, planVisit } from '../src/audit/workload.ts';
import { parseShape } from '../src/shaping/shape.ts';
import { table } from './report.ts';

const { values: flags } = parseArgs({
  options: {
    visits: { type: 'string', default: '40' },
    'control-visits': { type: 'string', default: '10' },
    window: { type: 'string', default: '800' },
    shape: { type: 'string', default: 'constant:16mbit' },
    tls: { type: 'boolean' },
  },
});
const windowMs = Number(flags.window);
const shape = parseShape(flags.shape);
if (shape.mode !== 'constant') throw new Error('--shape has to be a constant one');

/** Records each packet as it leaves its sender. Returns the function that ends that, and gives the packets. */
async function startTcpdump({ tapPort, serverPort }, file) {
  const filter = `tcp and (dst port ${tapPort} or src port ${serverPort})`;
  const tcpdump = spawn('tcpdump', ['-i', 'lo', '-s', '96', '-B', '32768', '-Z', 'root', '-w', file, filter]);
  let log = '';
  const closed = once(tcpdump, 'close');
  const listening = new Promise((resolve) =>
    tcpdump.stderr.on('data', (text) => {
      log += text;
      if (log.includes('listening on')) resolve(true);
    }),
  );
  if ((await Promise.race([listening, closed])) !== true) throw new Error(`tcpdump did not start: ${log}`);
  process.once('exit', () => tcpdump.kill());
  return async () => {
    // The kernel hands over its last block after a second.
    await sleep(1500);
    tcpdump.kill('SIGINT');
    await closed;
    if (!/^0 packets dropped by kernel/m.test(log)) throw new Error(`the capture is not whole: ${log}`);
    const reader = spawn('tcpdump', ['-Z', 'root', '-n', '-tt', '-q', '-r', file], {
      stdio: ['ignore', 'pipe', 'ignore'],
    });
    const packets = [];
    for await (const line of createInterface(reader.stdout)) {
      const [, seconds, port, size] = /^(\S+) IP \S+\.(\d+) > \S+ tcp (\d+)$/.exec(line);
      const direction = Number(port) === serverPort ? 'down' : 'up';
      if (size !== '0') packets.push({ time: 1000 * seconds, size: Number(size), direction });
    }
    return packets.sort((one, other) => one.time - other.time);
  };
}

async function measure(subject, visitsPerPage) {
  console.error(`${subject.name}: about ${Math.round((PAGES.length * visitsPerPage * windowMs) / 1000)} s`);
  const folder = mkdtempSync(join(tmpdir(), 'winnow-capture-'));
  const lab = await Lab.open();
  try {
    const [tunnel] = await lab.tunnels(subject, flags.tls ? 'tls' : 'tcp', 1);
    await tunnel.browser.load(planVisit('login'));
    const stop = await startTcpdump(tunnel, join(folder, 'capture.pcap'));
    const plans = schedule(PAGES, visitsPerPage, planVisit);
    const visits = await visitAll(tunnel.browser, plans, { windowMs, restMs: 0, onVisit() {} });
    const captured = tracesOf(visits, await stop(), windowMs);
    const recorded = tracesOf(visits, packetsOf(await tunnel.recording(), subject.shape), windowMs);
    return { captured, recorded, pacing: tunnel.isPacedByLoop ? 'the event loop' : 'the thread' };
  } finally {
    lab.close();
    rmSync(folder, { recursive: true });
  }
}

function cellsIn(traces, direction) {
  const [size] = shape[direction].sizes;
  const visits = traces.map(({ packets }) => going(direction, packets));
  const gaps = visits.flatMap((packets) => packets.slice(1).map(({ time }, at) => 1000 * (time - packets[at].time)));
  const packets = visits.flat();
  return {
    direction,
    count: packets.length,
    exact: packets.filter((packet) => packet.size === size).length / packets.length,
    slot: (1e6 * size) / shape[direction].rates[0],
    gaps: quantiles(gaps, [0.01, 0.5, 0.99]),
  };
}

const control = await measure({ name: 'none' }, Number(flags['control-visits']));
const shaped = await measure({ name: flags.shape, shape }, Number(flags.visits));
const results = [
  examine('none, tcpdump', control.captured, windowMs),
  examine(`${flags.shape}, tcpdump`, shaped.captured, windowMs),
  examine(`${flags.shape}, recording point`, shaped.recorded, windowMs),
];
const cells = DIRECTIONS.map((direction) => cellsIn(shaped.captured, direction));
const { bySize, withTiming } = results[1];

console.log(`Paced by ${shaped.pacing}. Chance is ${percent(bySize.chance)}.\n`);
console.log(
  table([
    ['Seen', 'Visits', 'By size', 'With timing'],
    ...results.map((r) => [r.name, `${r.bySize.trials}`, describeScore(r.bySize), describeScore(r.withTiming)]),
  ]),
);
console.log(
  `\n${table([
    ['Way', 'Packets', 'One cell exactly', 'Slot, µs', 'Gap: 1%', 'Median', '99%'],
    ...cells.map(({ direction, count, exact, slot, gaps }) => [
      direction,
      `${count}`,
      `${(100 * exact).toFixed(3)}%`,
      ...[slot, ...gaps].map((micros) => micros.toFixed(0)),
    ]),
  ])}\n`,
);

const targets = {
  'the control is above 90%': isSoundControl(results[0]),
  'within 5 points of chance by size': bySize.accuracy - bySize.chance <= 0.05,
  'within 10 points of chance with timing': withTiming.accuracy - withTiming.chance <= 0.1,
  '99.9% of packets are one cell': cells.every(({ exact }) => exact >= 0.999),
  'the median gap is within 2% of the slot': cells.every(({ gaps, slot }) => Math.abs(gaps[1] / slot - 1) <= 0.02),
};
for (const [target, isMet] of Object.entries(targets)) console.log(`${isMet ? 'met   ' : 'MISSED'} ${target}`);
process.exitCode = Object.values(targets).every(Boolean) ? 0 : 1;
