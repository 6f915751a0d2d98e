// Makes a fresh or changed checkout runnable: installs and builds only what is missing or out of date.
import { spawnSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ensureCore } from '../native/build.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

function run(command) {
  const { status } = spawnSync(command, { shell: true, stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

if (changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json')) {
  // Under `npm install --global`, this npm would inherit the other one's target.
  run('npm ci --no-global --location=project --prefix . --include=dev --ignore-scripts --no-audit --no-fund');
}

const sources = ['src', 'panel']
  .flatMap((folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name)))
  .filter((path) => /(?<!\.test)\.ts$|^panel/.test(path));
const builtAt = changedAt('dist/.built');
if (sources.some((path) => changedAt(path) > builtAt)) run('npm run --silent build');
else ensureCore();
