// What a Brook server costs in CPU: winnow's and Brook's own in turn, behind Brook's client and under the same load.
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { dataPath } from '../src/net/core.ts';
import { BROOK, startBrook } from '../test/peers/brook.ts';
import { nextAddress, requireNamespace, startListener } from '../test/peers/process.ts';
import { startTarget } from './load.ts';
import { figure, median, table } from './report.ts';
import { measure, WORK } from './workloads.ts';

const WINNOW = fileURLToPath(new URL('../bin/winnow.js', import.meta.url));
const PASSWORD = 'a password for the benchmark';
const NAMES = ['winnow', 'brook'];
const BYTE_ROWS = ['down', 'up'];

const program = new Command('npm run bench:brook --')
  .option('--quick', 'one short round, for tuning')
  .option('--source', 'run winnow from its source, without a build')
  .parse();
const { quick, source } = program.opts();
if (!BROOK) program.error('error: set WINNOW_BROOK to the path of the brook program');

const at = ({ host, port }) => `${host}:${port}`;
const serverArgs = (listen) => ['server', '-l', listen, '-p', PASSWORD];

function startWinnow() {
  const address = nextAddress();
  const script = source ? ['--import', 'tsx', 'src/cli/main.ts'] : [WINNOW];
  return startListener('env', address, (folder) => [
    ...[`XDG_STATE_HOME=${folder}`, process.execPath, ...script],
    ...['brook', ...serverArgs(at(address))],
  ]);
}

async function start(name) {
  const server = await (name === 'winnow' ? startWinnow() : startBrook(serverArgs));
  const entry = await startBrook((from) => [
    ...['relayoverbrook', '-s', at(server), '-p', PASSWORD],
    ...['-f', from, '-t', at(target)],
  ]);
  return { pid: server.pid, entry, stop: () => entry.stop().then(server.stop) };
}

requireNamespace();
const target = await startTarget();
const rounds = quick ? 1 : 3;
const rows = [];
for (const row of [...BYTE_ROWS, 'udp']) {
  const samples = { winnow: [], brook: [] };
  const record = (_, name, value) => samples[name].push(value);
  await measure(row, { names: NAMES, rounds, scale: quick ? 0.5 : 1, start, record });
  const [ours, theirs] = NAMES.map((name) => median(samples[name]));
  const verdict = BYTE_ROWS.includes(row) ? `1x Brook: ${theirs >= ours ? 'holds' : 'MISSED'}` : '';
  rows.push([WORK[row].title, figure(ours), `${figure(theirs)} (${figure(theirs / ours)}x)`, verdict]);
  console.error(rows.at(-1).join('  '));
}

console.log(`
${cpus().length} x ${cpus()[0].model}, Node.js ${process.versions.node}, ${dataPath.name} data path, Brook's client.
${rounds === 1 ? 'Single samples' : `Medians of ${rounds}`}. In brackets: Brook's cost over winnow's, so above 1 winnow is ahead.

${table([['', ...NAMES, 'target'], ...rows])}`);
