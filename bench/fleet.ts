// What a fleet can carry: a real PostgreSQL with 100,000 keys, up to 100 simulated nodes, and then one real node.
// `--write` puts the figures into docs/capacity.md, which also describes the method.
import { readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { draftKey } from '../src/operator/keys.ts';
import { dayOf } from '../src/operator/model.ts';
import { openStore } from '../src/operator/store/open.ts';
import { launchPostgres } from '../test/peers/postgres.ts';
import { nextAddress, startListener } from '../test/peers/process.ts';
import { clients } from '../test/peers/shadowsocks.ts';
import { simulateNode } from './fleet/nodes.ts';
import { connectAndClose, download, startTarget } from './load.ts';
import { figure, median, table } from './report.ts';
import { cpuSecondsWithEnded, residentKiB } from './usage.ts';

/** npm builds first. Without it, the source runs. */
const WINNOW = process.env.npm_lifecycle_event
  ? [fileURLToPath(new URL('../bin/winnow.js', import.meta.url))]
  : ['--import', 'tsx', 'src/cli/main.ts'];
const PAGE = new URL('../docs/capacity.md', import.meta.url);
const KEYS = 100_000;
const NODES = 100;
const SECONDS = 8;
const KEYS_ADDED = 3;
/** The assumptions of docs/capacity.md. */
const USER = { busyShare: 0.1, bitsPerSecond: 1e6, connectionsPerSecond: 0.5 };
const HEADROOM = 0.5;
const NODE = { cores: 2, bitsPerSecond: 1e9 };
/** The last row leaves out the salts, to show their share. */
const LOADS = [
  { nodes: 10, busyKeys: 100 },
  { nodes: 10, busyKeys: 1000 },
  { nodes: 30, busyKeys: 100 },
  { nodes: 100, busyKeys: 30 },
  { nodes: 100, busyKeys: 100 },
  { nodes: 100, busyKeys: 100, connectionsPerKey: 0 },
];

const { values: flags } = parseArgs({ options: { write: { type: 'boolean' } } });
const whole = (number) => Math.round(number).toLocaleString('en');
const roughly = (number) => whole(Number(number.toPrecision(2)));

/** The seconds that `work` takes, and those of CPU that it costs the process `pid` with its children. */
async function cost(pid, work) {
  const [start, before] = [performance.now(), cpuSecondsWithEnded(pid)];
  const result = await work();
  return { seconds: (performance.now() - start) / 1000, cpu: cpuSecondsWithEnded(pid) - before, result };
}

/** Half have a quota. Each was used yesterday and today, with one byte. */
async function fill(store) {
  const [empty, today] = [await store.dump(), dayOf(Date.now())];
  const keys = Array.from({ length: KEYS }, (_, at) =>
    draftKey(empty.settings, { id: String(at), dataLimit: at % 2 ? { period: 'rolling', bytes: 1e12 } : undefined }),
  );
  const usage = keys.flatMap(({ id }) => [today - 1, today].map((day) => ({ keyId: id, day, up: 0, down: 1 })));
  await store.load({ ...empty, keys, nextKeyId: KEYS, usage });
  return keys;
}

/** The longest that a new key takes from the call that adds it to the last node. */
async function slowestSpread(store, nodes) {
  const [settings, times] = [await store.settings(), []];
  for (let added = 0; added < KEYS_ADDED; added++) {
    await sleep((1000 * SECONDS) / (KEYS_ADDED + 2));
    const start = performance.now();
    const heard = nodes.map((node) => new Promise((done) => (node.onKey = done)));
    await Promise.all([store.addKey(draftKey(settings, {})), ...heard]);
    times.push(performance.now() - start);
  }
  return Math.max(...times);
}

async function measureLoad(store, pid, nodes, { busyKeys, connectionsPerKey = USER.connectionsPerSecond }) {
  const before = process.cpuUsage();
  const running = (node, at) => node.run({ busyKeys, connectionsPerKey, seconds: SECONDS }, at / nodes.length);
  const { seconds, cpu, result } = await cost(pid, () =>
    Promise.all([slowestSpread(store, nodes), ...nodes.map(running)]),
  );
  const { user, system } = process.cpuUsage(before);
  const [spread, times] = [result[0], result.slice(1).flat()];
  const onTime = times.filter((ms) => ms < 1000).length / (SECONDS * nodes.length);
  const keepsUp = onTime >= 0.99 && spread < 1000;
  const cells = [nodes.length, busyKeys].map(whole).concat(connectionsPerKey ? 'yes' : 'no', `${whole(100 * onTime)}%`);
  cells.push(whole(median(times)), whole(spread), figure(cpu / seconds), figure((user + system) / 1e6 / seconds));
  console.error(cells.join('  '));
  return {
    row: [...cells, keepsUp ? 'yes' : 'NO'],
    carried: keepsUp && connectionsPerKey ? nodes.length * busyKeys : 0,
  };
}

async function measureDatabase(postgres, store, keys) {
  const [nodes, results, share] = [[], [], KEYS / NODES];
  try {
    for (const load of LOADS) {
      for (let at = nodes.length; at < load.nodes; at++) {
        nodes.push(await simulateNode(postgres.url, `node-${at}`, keys.slice(at * share, (at + 1) * share)));
      }
      results.push(await measureLoad(store, postgres.pids()[0], nodes, load));
    }
  } finally {
    await Promise.all(nodes.map((node) => node.close()));
  }
  const sent = nodes.reduce((sum, { bytes }) => sum + bytes, 2 * KEYS);
  for (const rows of [await store.usageByDay(0), [...(await store.usageByKey(0)).values()]]) {
    const stored = rows.reduce((sum, { up, down }) => sum + up + down, 0);
    if (stored !== sent) throw new Error(`${sent} bytes were sent, and ${stored} are stored`);
  }
  return results;
}

async function measureNode(url, key) {
  const [address, start] = [nextAddress(), performance.now()];
  const node = await startListener(process.execPath, address, (folder) => [
    ...[
      ...WINNOW,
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
    ...['--database', url, '--allow-private', '--json'],
  ]);
  const client = await clients.rust(node, key, await startTarget());
  try {
    while (!node.output().includes('"apiUrl"')) {
      if (performance.now() - start > 60_000) throw new Error(`the node did not start:\n${node.output()}`);
      await sleep(20);
    }
    const startSeconds = (performance.now() - start) / 1000;
    // The key is the last that a search comes to.
    const search = (await cost(node.pid, () => connectAndClose(client, 1))).seconds;
    await Promise.all([download(client, 2 ** 26), connectAndClose(client, 1000)]);
    const perByte = (await cost(node.pid, () => download(client, 2 ** 29))).cpu / 2 ** 29;
    const perConnection = (await cost(node.pid, () => connectAndClose(client, 4000))).cpu / 4000;
    return { startSeconds, search, perByte, perConnection, mebibytes: residentKiB(node.pid) / 1024 };
  } finally {
    await client.stop().then(node.stop);
  }
}

function describe({ version, loads, fullRead, node }) {
  const busyUser = (node.perByte * USER.bitsPerSecond) / 8 + node.perConnection * USER.connectionsPerSecond;
  const perCore = HEADROOM / busyUser;
  const perLink = (HEADROOM * NODE.bitsPerSecond) / USER.bitsPerSecond;
  const perDatabase = Math.max(...loads.map(({ carried }) => carried));
  const users = (what, busy, limit) => [what, roughly(busy), roughly(busy / USER.busyShare), limit];
  const capacity = [
    ['Per', 'Busy users', 'Users', 'Set by'],
    users('Core', perCore, 'the cost of bytes and connections'),
    users('Node', Math.min(NODE.cores * perCore, perLink), NODE.cores * perCore < perLink ? 'its cores' : 'its link'),
    users('Database', perDatabase, 'the largest load below that kept up'),
  ];
  const heading = 'Nodes,Busy keys each,Salts,Flushes on time,Flush ms,New key ms,Database cores,Nodes’ cores,Keeps up';
  const single = [
    [`One node with ${whole(KEYS)} keys`, 'Measured'],
    ['Start, s', figure(node.startSeconds)],
    ['Memory, MiB', whole(node.mebibytes)],
    ['A first connection that tries every key, ms', whole(1000 * node.search)],
    ['CPU s per GiB down', figure(node.perByte * 2 ** 30)],
    ['CPU s per 10,000 connections', figure(node.perConnection * 1e4)],
    ['Reading every key, s', figure(fullRead.seconds)],
    ["The database's CPU for that, s", figure(fullRead.cpu)],
  ];
  const setting = `One run on ${cpus().length} x ${cpus()[0].model}, Node.js ${process.versions.node}, PostgreSQL ${version}.`;
  return [setting, ...[capacity, [heading.split(','), ...loads.map(({ row }) => row)], single].map(table)].join('\n\n');
}

const postgres = await launchPostgres({ fsync: 'on', shared_buffers: '256MB', max_connections: 3 * NODES + 20 });
let text = '';
try {
  const store = await openStore({ folder: '', database: postgres.url, log: console });
  const keys = await fill(store);
  await postgres.sql('VACUUM ANALYZE', postgres.url);
  const fullRead = await cost(postgres.pids()[0], async () => void (await store.changesAfter(0)));
  const loads = await measureDatabase(postgres, store, keys);
  const [last] = (await store.keys({ offset: KEYS + LOADS.length * KEYS_ADDED - 1 })).keys;
  await store.close();
  const [{ server_version: version }] = await postgres.sql('SHOW server_version');
  text = describe({ version: version.split(' ')[0], loads, fullRead, node: await measureNode(postgres.url, last) });
} finally {
  await postgres.stop();
}
console.log(text);
if (flags.write) {
  const figures = /(?<=^## Figures\n\n).*?(?=\n\n^## )/ms;
  writeFileSync(
    PAGE,
    readFileSync(PAGE, 'utf8').replace(figures, () => text),
  );
}
// The target still listens.
process.exit();
