// Builds dist/ and the native core. It prints to standard error only: `npm start -- --json` owns standard output.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildCoreOrWarn } from '../native/build.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const tsc = spawnSync(process.execPath, ['node_modules/typescript/bin/tsc'], { cwd: root, stdio: ['ignore', 2, 2] });
buildCoreOrWarn();
if (tsc.status !== 0) process.exit(1);

// tsc leaves the output of a deleted source behind, and `npm pack` would ship it.
for (const name of readdirSync(join(root, 'dist'), { recursive: true })) {
  const isOrphan = name.endsWith('.js') && !existsSync(join(root, 'src', name.replace(/js$/, 'ts')));
  if (isOrphan) rmSync(join(root, 'dist', name));
}
writeFileSync(join(root, 'dist', '.built'), '');
