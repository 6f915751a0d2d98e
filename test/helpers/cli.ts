// The real command line, run from source in a process of its own. Each process is killed when its test ends.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { parseAddress } from '../../src/net/address.ts';
import { seededBytes, sleep, tcpEcho, tempFolder } from './net.ts';
import { socks5Connect } from './socks.ts';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** npm's test scripts build first, and the build starts several times faster than the source. */
export const WINNOW = process.env.npm_lifecycle_event?.startsWith('test')
  ? [process.execPath, `${ROOT}bin/winnow.js`]
  : [process.execPath, '--import', 'tsx', 'src/cli/main.ts'];

/**
 * Options: `command`, the words before `args`; `env`, added to ours; `cwd`; `input`, for standard input.
 * Returns `{child, stdout, stderr, exited, until}`. `exited` gives `{status, signal, stdout, stderr}`.
 */
export function spawnCli(args, { command = WINNOW, env = {}, cwd = ROOT, input = '' } = {}) {
  const [program, ...words] = [...command, ...args];
  const child = spawn(program, words, {
    cwd,
    env: { ...process.env, WINNOW_LINK: undefined, WINNOW_PASSWORD: undefined, ...env },
  });
  let running = true;
  const run = {
    child,
    stdout: '',
    stderr: '',
    exited: once(child, 'close').then(([status, signal]) => {
      running = false;
      return { status, signal, stdout: run.stdout, stderr: run.stderr };
    }),
    /** Waits until `find` returns something, and fails with the log if the process ends first. */
    async until(find) {
      while (!find()) {
        if (!running) throw new Error(`winnow ${args[0]} ended early:\n${run.stderr}`);
        await sleep(10);
      }
      return find();
    },
  };
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (run[name] += text));
  child.stdin.on('error', () => {}).end(input);
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await run.exited;
  });
  return run;
}

/** Runs a command to its end. */
export const winnow = (args, options?) => spawnCli(args, options).exited;

/** Starts a command that listens, and adds the `address` that it logs. */
export async function startCli(args, options?) {
  const run = spawnCli(args, options);
  const [, address] = await run.until(() => / listening .*address=(\S+)\n/.exec(run.stderr));
  return Object.assign(run, { address: parseAddress(address) });
}

/** `serve --json` on loopback, with its `link`, `data` and all of its line. Options: `data`, `listen`, and those of `spawnCli`. */
export async function serve(flags = [], { data = tempFolder(), listen = '127.0.0.1:0', ...options } = {}) {
  const run = await startCli(['serve', '--json', '--data', data, '--listen', listen, ...flags], options);
  await run.until(() => run.stdout.endsWith('\n'));
  const line = JSON.parse(run.stdout);
  return Object.assign(run, line, { data, link: line.key });
}

export const connect = (link, options?) => startCli(['connect', link, '--listen', '127.0.0.1:0'], options);

/** Sends `signal` and waits for the end. */
export function stop(run, signal = 'SIGTERM') {
  run.child.kill(signal);
  return run.exited;
}

/** Sends bytes through the SOCKS5 proxy at `proxy` to a new echo server, and expects them back. */
export async function expectEcho(proxy) {
  const peer = await socks5Connect(proxy, await tcpEcho());
  const bytes = seededBytes('echo', 200_000);
  peer.socket.end(bytes);
  expect((await peer.rest()).equals(bytes)).toBe(true);
}
