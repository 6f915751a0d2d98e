// How long `winnow rules apply` takes for a large list, from the start of the process, beside nft alone on the same rules.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { requireNamespace } from '../test/peers/process.ts';
import { figure, median, table } from './report.ts';

const NETWORKS = 10_000;
const ROUNDS = 5;
const TARGET_MS = 2000;
const BIN = fileURLToPath(new URL('../bin/winnow.js', import.meta.url));

/** In no order, and no two of them touch. One in four is IPv6. */
function network(_, index) {
  const i = (index * 7919) % NETWORKS;
  return i % 4 === 0 ? `2a00:${i.toString(16)}::/48` : `11.${i >> 7}.${(i & 127) * 2}.0/24`;
}

const run = (program, ...args) => execFileSync(program, args, { encoding: 'utf8', maxBuffer: 64 << 20 });
const rules = (...args) => run(process.execPath, BIN, 'rules', ...args);

function timed(action) {
  const start = performance.now();
  action();
  return performance.now() - start;
}

requireNamespace();
const folder = mkdtempSync(join(tmpdir(), 'winnow-bench-'));
try {
  const [list, config, script] = ['list.txt', 'router.json', 'rules.nft'].map((name) => join(folder, name));
  writeFileSync(list, Array.from({ length: NETWORKS }, network).join('\n'));
  const inbounds = { tcp: { type: 'redirect', listen: ':1100' }, udp: { type: 'tproxy', listen: ':1101' } };
  const firewall = { tcp: 'tcp', udp: 'udp', destinations: { forwardFiles: [list] } };
  writeFileSync(config, JSON.stringify({ inbounds, firewall }));
  writeFileSync(script, rules('print', config));

  const samples = { 'First apply': [], 'Apply again': [], 'nft alone, first load': [] };
  for (let round = 0; round < ROUNDS; round++) {
    samples['First apply'].push(timed(() => rules('apply', config)));
    samples['Apply again'].push(timed(() => rules('apply', config)));
    const loaded = run('nft', 'list', 'ruleset').match(/\b11\.\S+\/24|\b2a00:\S*\/48/g)?.length;
    if (loaded !== NETWORKS) throw new Error(`the kernel holds ${loaded} networks`);
    rules('remove');
    samples['nft alone, first load'].push(timed(() => run('nft', '-f', script)));
    rules('remove');
  }
  const alone = median(samples['nft alone, first load']);
  const rows = Object.entries(samples).map(([name, ms]) => [name, figure(median(ms)), figure(median(ms) / alone)]);
  console.log(table([[`${NETWORKS} networks (target: ${TARGET_MS} ms)`, 'Median ms', 'Times nft alone'], ...rows]));
} finally {
  rmSync(folder, { recursive: true, force: true });
}
