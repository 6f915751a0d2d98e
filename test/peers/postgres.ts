// A real PostgreSQL on loopback, as an unprivileged user. Free of vitest: the benchmark uses it too.
import { spawn } from 'node:child_process';
import * as fs from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { nextAddress, requireNamespace, run } from './process.ts';

export const PASSWORD = 'not-for/any@log';
const NOBODY = 65534;
const START_TIMEOUT_MS = 45_000;
const SETTINGS = {
  listen_addresses: '127.0.0.1',
  unix_socket_directories: '',
  shared_buffers: '16MB',
  dynamic_shared_memory_type: 'mmap',
  // What is committed still survives a kill of the processes.
  fsync: 'off',
};

// PostgreSQL refuses root. The root of a user namespace has no other user to become, so it takes a new name instead.
const isRoot = process.getuid() === 0;
const isRealRoot = isRoot && fs.readFileSync('/proc/self/uid_map', 'utf8').includes('4294967295');
const UNPRIVILEGED = [
  ...(isRoot && !isRealRoot ? ['unshare', `--map-user=${NOBODY}`, `--map-group=${NOBODY}`] : []),
  'setpriv',
  ...(isRealRoot ? [`--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups'] : []),
  '--pdeathsig=QUIT',
];

/** Gives a file or folder to the user that the server runs as. */
export const handOver = (path) => isRealRoot && fs.chownSync(path, NOBODY, NOBODY);

function findInstallation() {
  const unpacked = join(process.env.WINNOW_PEERS ?? join(homedir(), '.cache', 'winnow-peers'), 'postgres');
  for (const root of [unpacked, '/']) {
    const versions = join(root, 'usr/lib/postgresql');
    const found = fs.existsSync(versions) ? fs.readdirSync(versions) : [];
    const version = found.findLast((each) => fs.existsSync(join(versions, each, 'bin/initdb')));
    if (version) return { root, version };
  }
  throw new Error('PostgreSQL is not installed: run scripts/install-peers.sh');
}

/** An empty cluster, made once and kept. Unpacked programs are copied beside it, since a home may be closed to others. */
async function template() {
  const { root, version } = findInstallation();
  const home = join(tmpdir(), `winnow-postgres-${version}-${root === '/' ? 'system' : 'unpacked'}`);
  const binIn = (folder) => join(root === '/' ? root : folder, 'usr/lib/postgresql', version, 'bin');
  if (!fs.existsSync(home)) {
    const draft = fs.mkdtempSync(`${home}-`);
    const [cluster, passwordFile] = [join(draft, 'cluster'), join(draft, 'password')];
    fs.chmodSync(draft, 0o755);
    if (root !== '/') await run('cp', ['-a', join(root, 'usr'), draft]);
    fs.writeFileSync(passwordFile, PASSWORD);
    fs.mkdirSync(cluster);
    for (const path of [cluster, passwordFile]) handOver(path);
    const flags = ['-NU', 'winnow', '-A', 'scram-sha-256', '-E', 'UTF8', '--no-locale', '--wal-segsize=4'];
    const [program, ...words] = [...UNPRIVILEGED, join(binIn(draft), 'initdb'), ...flags];
    await run(program, [...words, `--pwfile=${passwordFile}`, cluster], { cwd: '/' });
    // Another test file may have been first.
    await fs.promises.rename(draft, home).catch(() => fs.rmSync(draft, { recursive: true }));
  }
  if (fs.statSync(home).uid !== process.getuid()) throw new Error(`${home} is another user's: set TMPDIR`);
  return { cluster: join(home, 'cluster'), program: join(binIn(home), 'postgres') };
}

function childrenOf(parent) {
  const isChild = (pid) => {
    try {
      return fs.readFileSync(`/proc/${pid}/status`, 'utf8').includes(`\nPPid:\t${parent}\n`);
    } catch {
      return false;
    }
  };
  return fs.readdirSync('/proc').map(Number).filter(isChild);
}

/**
 * `settings` are PostgreSQL's own. Returns `url`, of an empty database; `newDatabase()`, the URL of one more;
 * `sql(text, url?)`; `kill()`, as a crash; `restart()`, on the same port; `freeze()` and `thaw()`; `pids()`; `stop()`.
 */
export async function launchPostgres(settings = {}) {
  requireNamespace();
  const { cluster, program } = await template();
  const { host, port } = nextAddress();
  const folder = fs.mkdtempSync(join(tmpdir(), 'winnow-cluster-'));
  await run('cp', ['-a', `${cluster}/.`, folder]);
  const urlOf = (name) => `postgres://winnow:${encodeURIComponent(PASSWORD)}@${host}:${port}/${name}`;
  const flags = Object.entries({ ...SETTINGS, port, ...settings }).map(([name, value]) => `--${name}=${value}`);
  let [child, exited, output, databases] = [null, null, '', 0];
  const isRunning = () => child?.exitCode === null && child.signalCode === null;
  const pids = () => (isRunning() ? [child.pid, ...childrenOf(child.pid)] : []);

  function signalAll(signal) {
    // Stopped first, it starts no process that would be missed.
    child.kill('SIGSTOP');
    for (const pid of pids().reverse()) {
      try {
        process.kill(pid, signal);
      } catch {
        // It has just ended.
      }
    }
  }

  async function sql(text, url = urlOf('postgres')) {
    const client = new pg.Client(url).on('error', () => {});
    try {
      await client.connect();
      return (await client.query(text)).rows;
    } finally {
      await client.end();
    }
  }

  async function start() {
    const deadline = performance.now() + START_TIMEOUT_MS;
    do {
      if (performance.now() > deadline) throw new Error(`PostgreSQL did not start:\n${output}`);
      // It gives up while a process of the killed server lingers.
      if (!isRunning()) {
        const [first, ...words] = [...UNPRIVILEGED, program, '-D', folder, ...flags];
        child = spawn(first, words, { cwd: '/', stdio: ['ignore', 'ignore', 'pipe'] });
        child.stderr.on('data', (text) => (output = `${output}${text}`.slice(-8192)));
        exited = new Promise((done) => child.on('exit', done));
      }
      await sleep(40);
    } while (!(await sql('SELECT 1').catch(() => false)));
  }

  async function kill() {
    signalAll('SIGKILL');
    await exited;
  }

  async function stop() {
    signalAll('SIGCONT');
    child.kill('SIGQUIT');
    await exited;
    await fs.promises.rm(folder, { recursive: true, force: true, maxRetries: 5 });
  }

  async function newDatabase() {
    const name = `winnow${databases++ || ''}`;
    await sql(`CREATE DATABASE ${name} STRATEGY file_copy`);
    return urlOf(name);
  }

  await start();
  return {
    ...{ host, port, url: await newDatabase(), newDatabase, sql, pids, kill, stop },
    restart: () => kill().then(start),
    freeze: () => signalAll('SIGSTOP'),
    thaw: () => signalAll('SIGCONT'),
  };
}
