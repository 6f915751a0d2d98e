// What a redirecting client costs in CPU: winnow's and libev's ss-redir in turn, with the same flags, server and load.
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { findProgram, nextAddress, run, startListener } from '../test/peers/process.ts';
import { startTarget } from './load.ts';
import { figure, median, table } from './report.ts';
import { measure, prepareNamespace, WORK } from './workloads.ts';

const WINNOW = fileURLToPath(new URL('../bin/winnow.js', import.meta.url));
const NAMES = ['winnow', 'libev'];
const BYTE_ROWS = ['down', 'up'];
/** The server dials from here, which keeps its connections from being redirected too. */
const SERVER_SOURCE = '127.0.0.2';

const { quick, source } = new Command('npm run bench:redirect --')
  .option('--quick', 'one short round, for tuning')
  .option('--source', 'run winnow from its source, without a build')
  .parse()
  .opts();

const COMMANDS = {
  winnow: [process.execPath, ...(source ? ['--import', 'tsx', 'src/cli/main.ts'] : [WINNOW]), 'ss-redir'],
  libev: [findProgram('ss-redir')],
};

/** Each client has a target of its own, by which the firewall tells their loads apart. */
async function start(name, method) {
  const [remote, local, entry] = [nextAddress(), nextAddress(), await startTarget()];
  const flags = ['-s', remote.host, '-p', remote.port, '-m', method, '-k', 'a password for the benchmark'];
  const server = await startListener(findProgram('ss-server'), remote, () => [...flags, '-b', SERVER_SOURCE], ['tcp']);
  const [program, ...words] = COMMANDS[name];
  const client = await startListener(program, local, () => [...words, ...flags, '-l', local.port], ['tcp']);
  const rule = `ip saddr != ${SERVER_SOURCE} tcp dport ${entry.port} redirect to :${local.port}`;
  await run('nft', [`add rule ip bench output ${rule}`]);
  return { pid: client.pid, entry, stop: () => client.stop().then(server.stop) };
}

prepareNamespace();
await run('nft', ['add table ip bench; add chain ip bench output { type nat hook output priority -1; }']);

const rounds = quick ? 1 : 3;
const tables = [];
for (const method of ['aes-256-gcm', 'chacha20-ietf-poly1305']) {
  const rows = [];
  for (const row of quick ? BYTE_ROWS : [...BYTE_ROWS, 'connections']) {
    const samples = { winnow: [], libev: [] };
    const record = (_, name, value) => samples[name].push(value);
    await measure(row, { names: NAMES, rounds, scale: quick ? 0.5 : 1, start: (name) => start(name, method), record });
    const [ours, theirs] = NAMES.map((name) => median(samples[name]));
    const verdict = BYTE_ROWS.includes(row) ? `1x libev: ${theirs >= ours ? 'holds' : 'MISSED'}` : '';
    rows.push([WORK[row].title, figure(ours), `${figure(theirs)} (${figure(theirs / ours)}x)`, verdict]);
    console.error(method, rows.at(-1).join('  '));
  }
  tables.push(table([[method, ...NAMES, 'target'], ...rows]));
}

console.log(`
${cpus().length} x ${cpus()[0].model}, Node.js ${process.versions.node}, libev's server.
${rounds === 1 ? 'Single samples' : `Medians of ${rounds}`}. In brackets: libev's cost over winnow's, so above 1 winnow is ahead.

${tables.join('\n\n')}`);
