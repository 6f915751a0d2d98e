// The C core under clang's sanitizers.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const HARNESS = fileURLToPath(new URL('native', import.meta.url));
const CORE = fileURLToPath(new URL('../native', import.meta.url));
const SHORT_RUNS = 50_000;
const SHORT_ROUNDS = 20;
const ROUNDS_A_SECOND = 50;

function build(folder, main, leftOut, flags) {
  const program = join(folder, 'program');
  const headers = join(dirname(realpathSync(process.execPath)), '../include/node');
  const sources = readdirSync(CORE).filter((name) => name.endsWith('.c') && !leftOut.includes(name));
  const { error, status } = spawnSync(
    'clang',
    [
      ...['-std=gnu11', '-O1', '-g', '-fno-sanitize-recover=all', ...flags, '-I', CORE, '-idirafter', headers],
      ...[...sources, join(HARNESS, 'host.c'), join(HARNESS, main)],
      // Linked statically, OpenSSL shows trial.c the same inner functions as Node.js does.
      ...['-l:libcrypto.a', '-o', program],
    ],
    { cwd: CORE, stdio: 'inherit' },
  );
  if (error || status !== 0) throw new Error(`cannot build ${main}: bash scripts/install-peers.sh clang`);
  return program;
}

function execute(program, args) {
  // The sanitizers of clang 14 fail at random where the kernel spreads addresses widely. A container may forbid this.
  const fixed = spawnSync('setarch', ['-R', 'true']).status === 0 ? ['setarch', '-R'] : [];
  const [command, ...rest] = [...fixed, program, ...args];
  const { status, stderr } = spawnSync(command, rest, { encoding: 'utf8', maxBuffer: 2 ** 28 });
  const counts = [...stderr.matchAll(/^accepted (\d+) by (.*)/gm)].map(([, count, name]) => ({ name, count: +count }));
  const idle = counts.filter(({ count }) => count === 0).map(({ name }) => `${name} accepted no input`);
  const accepted = counts.reduce((sum, { count }) => sum + count, 0);
  const runs = Number(/number_of_executed_units: (\d+)/.exec(stderr)?.[1] ?? accepted);
  return { runs, accepted, findings: status === 0 ? idle : [stderr.replace(/^#\d+\t.*\n/gm, '').slice(-12_000)] };
}

function inFolder(task) {
  return (options) => {
    const folder = mkdtempSync(join(tmpdir(), 'winnow-fuzz-'));
    try {
      return task(folder, options);
    } finally {
      rmSync(folder, { recursive: true });
    }
  };
}

function calls(folder, { seed, seconds, findingsFolder, replay }) {
  // What the pacing thread runs depends on the scheduler, and would steer the search.
  const ignored = join(folder, 'ignored');
  writeFileSync(ignored, ['run', 'pacing_time', 'ask_for_punctuality'].map((name) => `fun:${name}\n`).join(''));
  const flags = ['-fsanitize=fuzzer,address,undefined', `-fsanitize-coverage-ignorelist=${ignored}`];
  // Comparisons of addresses and times would make the short run differ from one time to the next.
  if (!seconds) flags.push('-fno-sanitize-coverage=trace-cmp');
  const length = seconds ? [`-max_total_time=${Math.ceil(seconds)}`] : [`-runs=${SHORT_RUNS}`];
  const common = ['-max_len=1024', '-len_control=0', '-timeout=60', '-print_final_stats=1', `-seed=${seed}`];
  const args = replay ? [replay] : [...common, ...length, `-artifact_prefix=${join(findingsFolder, 'native-calls.')}`];
  const result = execute(build(folder, 'calls.c', ['poll.c', 'pace.c'], flags), args);
  return replay ? { ...result, findings: result.findings.filter((text) => !text.endsWith('no input')) } : result;
}

function races(folder, { seconds }) {
  const rounds = seconds ? Math.ceil(seconds * ROUNDS_A_SECOND) : SHORT_ROUNDS;
  return execute(build(folder, 'races.c', ['poll.c'], ['-fsanitize=thread']), [String(rounds)]);
}

export const nativeTargets = [
  { name: 'native-calls', campaign: inFolder(calls) },
  { name: 'native-races', campaign: inFolder(races) },
];
