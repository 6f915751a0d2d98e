// Runs other programs inside the namespace of scripts/in-namespace.sh. Free of vitest: the benchmark uses it too.
import { execFile, spawn } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { homedir, networkInterfaces, tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

/** The namespace's own addresses and their names, as in ./hosts. */
export const TARGET = { ipv4: '198.51.100.1', ipv6: '2001:db8::1', name: 'target.test' };

const START_TIMEOUT_MS = 20_000;
const STOP_TIMEOUT_MS = 5000;
const KEPT_OUTPUT_CHARACTERS = 8192;

export const run = promisify(execFile);

/** Outside the namespace a documentation address may belong to a real network. */
export function requireNamespace() {
  const { lo, ...others } = networkInterfaces();
  if (Object.keys(others).length > 0 || !lo?.some(({ address }) => address === TARGET.ipv4)) {
    throw new Error('this needs a network namespace of its own: start it with npm run, or scripts/in-namespace.sh');
  }
}

export function findProgram(name) {
  const cache = join(process.env.WINNOW_PEERS ?? join(homedir(), '.cache', 'winnow-peers'), 'bin');
  const path = [cache, ...process.env.PATH.split(delimiter)].map((folder) => join(folder, name)).find(existsSync);
  if (!path) throw new Error(`${name} is not installed: run scripts/install-peers.sh`);
  return path;
}

// A peer cannot report a port that it picked. Each test worker counts through its own range, below the ephemeral ports.
const PORTS_PER_WORKER = 1000;
const firstPort = 10_000 + PORTS_PER_WORKER * Number(process.env.VITEST_POOL_ID ?? 0);
let portsTaken = 0;

export const nextAddress = () => ({ host: '127.0.0.1', port: firstPort + (portsTaken++ % PORTS_PER_WORKER) });

/** Asks the kernel, since a trial connection would reach the peer as a probe. */
async function isListening({ port }, networks) {
  const { stdout } = await run('ss', ['-Hlntu', `sport = :${port}`]);
  return networks.every((network) => stdout.includes(network));
}

/**
 * Starts `program` and waits until it listens at `address`. `prepare(folder)` gets a temporary folder for the
 * program's files and returns its arguments. Returns `{host, port, pid, output(), stop()}`.
 */
export async function startListener(program, address, prepare, networks = ['tcp', 'udp']) {
  requireNamespace();
  const folder = mkdtempSync(join(tmpdir(), 'winnow-peer-'));
  // setpriv becomes the program, which then cannot outlive this process.
  const command = ['--pdeathsig', 'KILL', program, ...prepare(folder).map(String)];
  const child = spawn('setpriv', command, { stdio: ['ignore', 'pipe', 'pipe'] });

  let output = '';
  const keep = (text) => (output = `${output}${text}`.slice(-KEPT_OUTPUT_CHARACTERS));
  child.stdout.on('data', keep);
  child.stderr.on('data', keep);
  child.on('error', keep);
  const closed = new Promise((done) => child.on('close', done));

  async function stop() {
    child.kill();
    const timer = setTimeout(() => child.kill('SIGKILL'), STOP_TIMEOUT_MS);
    await closed;
    clearTimeout(timer);
    rmSync(folder, { recursive: true, force: true });
  }

  const deadline = performance.now() + START_TIMEOUT_MS;
  while (!(await isListening(address, networks))) {
    if (child.exitCode !== null || child.signalCode !== null || performance.now() > deadline) {
      await stop();
      throw new Error(`${program} did not listen on port ${address.port}:\n${output}`);
    }
    await sleep(20);
  }
  return { ...address, pid: child.pid, output: () => output, stop };
}
