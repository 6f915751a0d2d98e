// What a Shadowsocks server costs in CPU and memory: winnow and its peers in turn, under the same load.
import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { Command, InvalidArgumentError, Option } from 'commander';
import { dataPath } from '../src/net/core.ts';
import { nextAddress, requireNamespace, startListener } from '../test/peers/process.ts';
import { clients, keyFor, METHODS, servers } from '../test/peers/shadowsocks.ts';
import { startTarget } from './load.ts';
import { figure, median, table } from './report.ts';
import { measure, ROWS, WORKLOADS } from './workloads.ts';

const WINNOW = fileURLToPath(new URL('../bin/winnow.js', import.meta.url));
const SERVERS = ['winnow', ...Object.keys(servers)];

const listOf = (choices) => (text) => {
  const items = [...new Set(text.split(','))];
  if (items.every((item) => choices.includes(item))) return items;
  throw new InvalidArgumentError(`Choose among ${choices.join(', ')}.`);
};

function positive(text) {
  if (Number.isFinite(Number(text)) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('It must be a number above 0.');
}

function count(text) {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number above 0.');
}

const program = new Command('npm run bench --')
  .option('--servers <list>', 'which servers to run', listOf(SERVERS), SERVERS)
  .option('--methods <list>', 'which methods', listOf([...new Set(Object.values(METHODS).flat())]), [
    'aes-256-gcm',
    'chacha20-ietf-poly1305',
    '2022-blake3-aes-256-gcm',
  ])
  .option('--workloads <list>', 'which loads', listOf(WORKLOADS), WORKLOADS)
  .option('--rounds <count>', 'samples of each figure', count, 3)
  .option('--scale <factor>', 'makes each CPU sample longer or shorter', positive, 1)
  .addOption(new Option('--quick', 'one short round, for tuning').implies({ rounds: 1, scale: 0.5 }))
  .addOption(
    new Option('--client <name>', 'the client before every server').choices(Object.keys(clients)).default('rust'),
  )
  .option('--node-flag <flag...>', "for winnow's Node.js, as in --node-flag=--cpu-prof")
  .addHelpText('after', '\nExample: npm run bench -- --servers winnow,libev --methods aes-256-gcm --workloads udp')
  .parse();
const options = program.opts();

function startWinnow([{ method, password }]) {
  const address = nextAddress();
  return startListener(process.execPath, address, (folder) => [
    ...(options.nodeFlag ?? []),
    ...[
      WINNOW,
      'serve',
      '--workers',
      '1',
      '--listen',
      `${address.host}:${address.port}`,
      '--host',
      address.host,
      '--data',
      folder,
    ],
    ...['--method', method, '--password', password, '--allow-private', '--metrics', `127.0.0.1:${nextAddress().port}`],
  ]);
}

/** A server, and a client whose `entry` is a tunnel through it to `target`. */
async function startPath(name, key, target) {
  const server = await { ...servers, rust: (keys) => servers.rust(keys, ['--single-threaded']), winnow: startWinnow }[
    name
  ]([key]);
  const entry = await clients[options.client](server, key, target);
  return { pid: server.pid, entry, stop: () => entry.stop().then(server.stop) };
}

/** Returns the medians as `{row: {server: value}}`. */
async function measureMethod(method, names, target) {
  const samples = {};
  const record = (row, name, value) => {
    console.error(`${method}, ${name}: ${figure(value)} ${ROWS[row].title}`);
    samples[row] ??= Object.fromEntries(names.map((each) => [each, []]));
    samples[row][name].push(value);
  };
  const start = (name) => startPath(name, keyFor(method), target);
  for (const workload of options.workloads) await measure(workload, { ...options, names, start, record });
  const mapValues = (object, change) => Object.fromEntries(Object.entries(object).map(([k, v]) => [k, change(v)]));
  return mapValues(samples, (row) => mapValues(row, median));
}

/** The row's target and whether it holds, if the servers that it is about have run. */
function verdict({ under, times }, { winnow, ...peers }) {
  const say = (target, holds) => `${target}: ${holds ? 'holds' : 'MISSED'}`;
  if (winnow === undefined) return '';
  if (under) return say(`under ${under}`, winnow < under);
  return say(`${times}x the best peer`, Math.min(...Object.values(peers)) / winnow >= times);
}

function report(method, names, medians) {
  const rows = Object.entries(medians).map(([row, values]) => {
    const ratio = (name) => (name !== 'winnow' && values.winnow ? ` (${figure(values[name] / values.winnow)}x)` : '');
    return [ROWS[row].title, ...names.map((name) => figure(values[name]) + ratio(name)), verdict(ROWS[row], values)];
  });
  return table([[method, ...names, 'target'], ...rows]);
}

const unknown = options.methods.find((method) => !METHODS[options.client].includes(method));
if (unknown) program.error(`error: the ${options.client} client has no ${unknown}: choose another with --client`);

requireNamespace();
// Thousands of closed connections to one target would use up the ports, and `connect` would then spend its time in
// search of a free one, at the cost of whichever server came next. The setting is the namespace's own.
writeFileSync('/proc/sys/net/ipv4/tcp_max_tw_buckets', '0');
const target = await startTarget();
const tables = [];
for (const method of options.methods) {
  const names = options.servers.filter((name) => name === 'winnow' || METHODS[name].includes(method));
  tables.push(report(method, names, await measureMethod(method, names, target)));
}

const setting = [
  `${cpus().length} x ${cpus()[0].model}`,
  `Node.js ${process.versions.node}`,
  `${options.client} client`,
];
if (options.servers.includes('winnow')) setting.push(`${dataPath.name} data path`);
console.log(`
${setting.join(', ')}.
${options.rounds === 1 ? 'Single samples' : `Medians of ${options.rounds}`}. In brackets: the peer's cost over winnow's, so above 1 winnow is ahead.

${tables.join('\n\n')}`);
