// Whether cost grows faster than the work: `winnow serve` at a usual size and at ten times that, in turn.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { draftKey } from '../src/operator/keys.ts';
import { openStore } from '../src/operator/store/open.ts';
import { TARGET } from '../test/peers/process.ts';
import { keyFor } from '../test/peers/shadowsocks.ts';
import { openStreams, startTarget } from './load.ts';
import { writeBlock } from './page.ts';
import { median, pairedRatios, table } from './report.ts';
import { serverPath, temporaryFolder, winnowUnder } from './server/contenders.ts';
import { untilResting } from './server/footprint.ts';
import { count, positive } from './server/options.ts';
import { withSpread } from './server/results.ts';
import { bytes, measureCpu, prepareNamespace, udp, WORK } from './workloads.ts';

const KEY = keyFor('chacha20-ietf-poly1305');

const { rounds, scale, write } = new Command('npm run bench:growth --')
  .option('--rounds <count>', 'samples of each figure', count, 3)
  .option('--scale <factor>', 'makes each sample longer or shorter', positive, 1)
  .option('--write', 'puts the table into docs/performance.md')
  .parse()
  .opts();

/** The load's key is the last. */
async function storeWith(size) {
  const data = temporaryFolder();
  const store = await openStore({ folder: data, log: console });
  const empty = await store.dump();
  const keys = Array.from({ length: size }, (_, at) => {
    return draftKey(empty.settings, { id: String(at), ...(at === size - 1 ? KEY : keyFor(KEY.method, `user ${at}`)) });
  });
  await store.load({ ...empty, keys, nextKeyId: size });
  await store.close();
  return { data };
}

function configWith(config) {
  const file = join(temporaryFolder(), 'config.json');
  writeFileSync(file, JSON.stringify(config));
  return { flags: ['--config', file] };
}

/** None matches, so a connection has to get past them all. */
const ruleAt = (_, at) => ({
  ...(at % 2 ? { domain: [`site${at}.test`] } : { cidr: [`10.${at >> 8}.${at & 255}.0/24`] }),
  use: 'block',
});

const besideIdle = (size) => ({
  async open(entry) {
    const { close } = await openStreams(entry, size);
    return { ...(await WORK.connections.open(entry)), close };
  },
});

const connections = { cost: 'per 10,000 connections', warmUpSeconds: 2, work: () => WORK.connections };

/** `serve(size)` gives the server's settings, and `work(size)` its load. */
const CASES = {
  Keys: { ...connections, usual: 1000, serve: storeWith },
  Rules: {
    ...connections,
    usual: 1000,
    host: TARGET.name,
    serve: (length) => configWith({ rules: Array.from({ length }, ruleAt), default: 'direct' }),
  },
  'Idle connections': { ...connections, usual: 900, work: besideIdle },
  'Busy connections': {
    cost: 'per GiB down',
    usual: 100,
    warmUpSeconds: 0.5,
    work: (size) => bytes('down', size, size * 2 ** 18),
  },
  'UDP flows': {
    cost: 'per 100,000 round trips',
    usual: 1000,
    warmUpSeconds: 1,
    work: udp,
    serve: () => configWith({ udp: { mappings: 16_384, mappingsPerKey: 16_384 } }),
  },
};

const winnow = winnowUnder();
prepareNamespace();
const target = await startTarget();

async function compare({ usual, serve, work, warmUpSeconds, host = target.host }) {
  const [paths, samples] = [{}, {}];
  try {
    for (const size of [usual, 10 * usual]) {
      const settings = await serve?.(size);
      const path = await serverPath(() => winnow.server(KEY, settings), KEY, { ...target, host });
      paths[size] = { ...path, entry: { ...path.entry, size }, warmsUp: true };
      samples[size] = [];
    }
    await Promise.all(Object.values(paths).map(untilResting));
    const sized = { warmUpSeconds, open: (entry) => work(entry.size).open(entry) };
    await measureCpu(sized, paths, { rounds, scale, record: (size, cost) => samples[size].push(cost) });
  } finally {
    await Promise.all(Object.values(paths).map((path) => path.stop()));
  }
  const [small, large] = Object.values(samples);
  return [withSpread(small), withSpread(large), median(pairedRatios(large, small)).toFixed(2)];
}

const rows = [];
for (const [what, each] of Object.entries(CASES)) {
  const cells = await compare(each).catch((error) => {
    console.error(`${what} failed: ${error.message}`);
    process.exitCode = 1;
    return ['failed', 'failed', ''];
  });
  rows.push([what, each.usual.toLocaleString('en'), each.cost, ...cells]);
  console.error(rows.at(-1).join('  '));
}

const heading = ['What grows', 'Usual', 'CPU s', 'At the usual', 'At ten times', 'Growth'];
const text = `${winnow.setting}; ${rounds === 1 ? 'one round' : `${rounds} rounds`}.\n\n${table([heading, ...rows])}`;
console.log(`\n${text}`);
if (write) writeBlock('growth', text);
// A load that failed may have left sockets open.
process.exit();
