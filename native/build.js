// Compiles the native core against the headers of the running Node.js, unless the one that is there will do, as the
// package's does on its own platform. Calling the compiler directly needs neither Python nor a download.
// Failure is not fatal, since the portable path takes over. --strict always compiles, and fails on a warning.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, realpathSync, renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const folder = dirname(fileURLToPath(import.meta.url));
/** src/net/core.ts looks for the same name, so no other platform opens a prebuilt core. */
export const corePath = join(folder, 'build', `${process.platform}-${process.arch}.core.node`);

const filesLike = (pattern) =>
  readdirSync(folder)
    .filter((name) => pattern.test(name))
    .sort();

/** A digest of the sources and of this file. It is the binary's build ID, since npm and git keep no file's time. */
function buildId() {
  const hash = createHash('sha256');
  for (const name of filesLike(/\.[ch]$|^build\.js$/)) hash.update(readFileSync(join(folder, name)));
  return hash.digest().subarray(0, 20);
}

const isCurrent = () => existsSync(corePath) && readFileSync(corePath).includes(buildId());

/** In a process of its own, which a damaged file may crash, and which has no earlier core mapped. */
const loads = () =>
  spawnSync(process.execPath, ['--eval', 'require(process.argv[1])', corePath], { stdio: 'ignore' }).status === 0;

/** Returns why the core could not be built, or nothing. `path` and `extra`, for the compiler, let a test build a variant. */
export function buildCore({ strict = false, path = corePath, extra = [] } = {}) {
  if (process.platform !== 'linux') return 'it runs on Linux only';
  const headers = [join(dirname(realpathSync(process.execPath)), '..'), process.env.npm_config_nodedir]
    .filter(Boolean)
    .map((prefix) => join(prefix, 'include', 'node'))
    .find((include) => existsSync(join(include, 'node_api.h')));
  if (!headers) return "Node.js's header files are not installed";

  mkdirSync(dirname(path), { recursive: true });
  // A running server has the old file mapped, so it is replaced and never written over.
  const draft = `${path}.${process.pid}`;
  const flags = ['-std=gnu11', '-O2', '-shared', '-fPIC', '-fvisibility=hidden', '-Wall', '-Wextra'];
  if (strict) flags.push('-Werror');
  // With `now`, a function that this Node.js or libc lacks fails the loading, and not a call in the middle of traffic.
  const hardening = ['-fstack-protector-strong', '-Wl,-z,relro,-z,now'];
  const id = `-Wl,--build-id=0x${buildId().toString('hex')}`;
  const compiler = process.env.CC || 'cc';
  const result = spawnSync(
    compiler,
    [...flags, ...hardening, id, '-isystem', headers, ...filesLike(/\.c$/), ...extra, '-o', draft],
    { cwd: folder, stdio: ['ignore', 2, 2] },
  );
  if (result.error) return `there is no C compiler (${compiler})`;
  if (result.status !== 0) return 'the C compiler failed';
  renameSync(draft, path);
}

/** Says whether there is a core that loads. One of other sources is never left behind. */
export function ensureCore({ strict = false } = {}) {
  if (!strict && isCurrent() && loads()) return true;
  const problem = buildCore({ strict }) ?? (loads() ? undefined : 'this Node.js cannot load it');
  if (!problem) return true;
  if (!isCurrent()) rmSync(corePath, { force: true });
  console.error(`winnow: the native core was not built: ${problem}. "winnow --version" says what that costs.`);
  return false;
}

if (process.argv[1] && realpathSync(process.argv[1]) === fileURLToPath(import.meta.url)) {
  const strict = process.argv.includes('--strict');
  if (!ensureCore({ strict }) && strict) process.exitCode = 1;
}
