// What Shadowsocks costs in CPU, delay and memory: winnow and its peers in turn, under the same load.
import { keyFor } from '../test/peers/shadowsocks.ts';
import { startTarget } from './load.ts';
import { writeBlock } from './page.ts';
import { inTurn } from './report.ts';
import { drawChart } from './server/chart.ts';
import { lineUp, temporaryFolder, winnowUnder } from './server/contenders.ts';
import { measureDelay } from './server/delay.ts';
import { BARE_NODE, CIPHER, FLOORS } from './server/floors.ts';
import { kiBAtRest, kiBPerIdleConnection, msForBareNode, msToListen, untilResting } from './server/footprint.ts';
import { readOptions } from './server/options.ts';
import { ANY_METHOD, Results, ROWS } from './server/results.ts';
import { measureCpu, prepareNamespace, WORK } from './workloads.ts';

const IDLE_CONNECTIONS = 9000;
const SAMPLE_SECONDS = 0.07;
const STARTS_PER_ROUND = 2;
const MOST_ROUNDS_AT_REST = 3;

const options = readOptions();
const { methods, workloads, rounds, scale } = options;
if (options.portable) process.env.WINNOW_DATA_PATH = 'portable';

function findWinnow() {
  try {
    return winnowUnder(options.node, options.nodeFlag);
  } catch (error) {
    options.refuse(`winnow does not run: ${error.message}`);
  }
}

const winnow = findWinnow();
if (options.write && !options.portable && winnow.dataPath !== 'native') {
  options.refuse('these tables are for the native data path, which is not in use');
}
prepareNamespace();
const target = await startTarget();
const contenders = lineUp(winnow, options.servers, target);
const results = new Results();

/** The loop of cryptography is the native core's, and has a figure in the CPU rows only. */
const namesFor = (role, method, { forCpu = false } = {}) =>
  contenders.namesFor(role, method).filter((name) => name !== CIPHER || (forCpu && winnow.dataPath === 'native'));

/** One process of each contender lasts through all of these workloads, as a real one would. */
async function measureRunning(role, method, chosen) {
  if (chosen.length === 0) return;
  const paths = {};
  for (const name of namesFor(role, method, { forCpu: chosen.some((each) => each !== 'delay') })) {
    try {
      paths[name] = await contenders.start(name, role, keyFor(method));
    } catch (error) {
      for (const workload of chosen) await results.for(workload, method).attempt(name, () => Promise.reject(error));
    }
  }
  // If it has died, its rows say so.
  if (paths.winnow && role === 'server') await untilResting(paths.winnow).catch(() => {});
  for (const workload of chosen) {
    const { record, attempt, sitsOut } = results.for(workload, method);
    if (workload === 'delay') {
      const { [CIPHER]: _, ...relays } = paths;
      const plan = { rounds: Math.ceil(rounds / 2), scale, record, attempt };
      await attempt('winnow', () => measureDelay(relays, target, plan));
    } else {
      const plan = { rounds, scale, seconds: SAMPLE_SECONDS, attempt, sitsOut };
      const work = WORK[workload.replace('client-', '')];
      await measureCpu(work, paths, { ...plan, record: (name, cost) => record(workload, name, cost) });
    }
  }
  await Promise.all(Object.values(paths).map((path) => path.stop()));
}

async function withNewPath(name, role, method, job) {
  const path = await contenders.start(name, role, keyFor(method));
  return job(path).finally(path.stop);
}

async function measureIdle(method) {
  const { record, attempt } = results.for('idle', method);
  const job = (path) => kiBPerIdleConnection(path, Math.ceil(IDLE_CONNECTIONS * Math.min(1, scale)));
  for (const name of namesFor('server', method).filter((each) => !FLOORS.includes(each))) {
    await attempt(name, async () => record('idle', name, await withNewPath(name, 'server', method, job)));
  }
}

/** No time is taken here, so the contenders need not take turns. */
async function measureRest(method) {
  const { record, attempt } = results.for('rest', method);
  const sample = (role) => (name) =>
    attempt(name, async () => record(`${role}Rest`, name, (await withNewPath(name, role, method, kiBAtRest)) / 1024));
  const names = (role) => [...namesFor(role, method).filter((name) => !FLOORS.includes(name)), BARE_NODE];
  for (let round = 0; round < Math.min(rounds, MOST_ROUNDS_AT_REST); round++) {
    await Promise.all(['server', 'client'].flatMap((role) => names(role).map(sample(role))));
  }
}

async function measureStart() {
  const { record, attempt } = results.for('start', ANY_METHOD);
  const folder = temporaryFolder();
  const timers = {
    winnow: () => msToListen(winnow, keyFor(methods[0]), folder),
    [BARE_NODE]: () => msForBareNode(winnow),
  };
  for (const name of inTurn(Object.keys(timers), rounds * STARTS_PER_ROUND)) {
    await attempt(name, async () => record('start', name, await timers[name]()));
  }
}

const chosenIn = (...blocks) =>
  workloads.filter((workload) =>
    Object.values(ROWS).some((row) => row.workload === workload && blocks.includes(row.block)),
  );

for (const method of methods) {
  await measureRunning('server', method, chosenIn('server', 'delay'));
  await measureRunning('client', method, chosenIn('client'));
  if (workloads.includes('idle')) await measureIdle(method);
}
if (workloads.includes('rest')) await measureRest(methods[0]);
if (workloads.includes('start')) await measureStart();

const setting = `${winnow.setting}; ${rounds === 1 ? 'one round' : `${rounds} rounds`}.`;
const tables = options.short
  ? [[options.short, results.table(['winnow'])]]
  : options.blocks.map((block) => [block, results.table(options.servers, block)]);
console.log(`\n${setting}\nA ratio is the best peer's cost over winnow's, so above 1 winnow is ahead.`);
console.log("The ceiling is the best peer's cost over that of the copy loop and the cryptography together.");
for (const [block, table] of tables) console.log(`\n${block}:\n\n${table}`);
if (options.write) {
  for (const [block, table] of tables) writeBlock(block, `${setting}\n\n${table}`);
  if (!options.short) drawChart();
}
if (results.failures.length > 0) process.exitCode = 1;
