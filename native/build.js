// Compiles the native core against the headers of the running Node.js. Calling the compiler directly needs neither
// Python nor a download. Failure is not fatal, since the portable path takes over, unless --strict is given.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, realpathSync, renameSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const folder = dirname(fileURLToPath(import.meta.url));
export const corePath = join(folder, 'build', 'core.node');

export function coreWorks() {
  try {
    return Boolean(createRequire(import.meta.url)(corePath));
  } catch {
    return false;
  }
}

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
  const sources = readdirSync(folder).filter((name) => name.endsWith('.c'));
  const flags = ['-std=gnu11', '-O2', '-shared', '-fPIC', '-fvisibility=hidden', '-Wall', '-Wextra'];
  const hardening = ['-fstack-protector-strong', '-Wl,-z,relro,-z,now'];
  const compiler = process.env.CC || 'cc';
  const result = spawnSync(
    compiler,
    [...flags, ...hardening, ...(strict ? ['-Werror'] : []), '-isystem', headers, ...sources, ...extra, '-o', draft],
    { cwd: folder, stdio: ['ignore', 2, 2] },
  );
  if (result.error) return `there is no C compiler (${compiler})`;
  if (result.status !== 0) return 'the C compiler failed';
  renameSync(draft, path);
}

export function buildCoreOrWarn(options) {
  const problem = buildCore(options);
  if (problem) console.error(`winnow: the native core was not built: ${problem}. The slower portable path is used.`);
  return !problem;
}

if (process.argv[1] && realpathSync(process.argv[1]) === fileURLToPath(import.meta.url)) {
  const strict = process.argv.includes('--strict');
  if (!buildCoreOrWarn({ strict }) && strict) process.exitCode = 1;
}
