// Builds dist/ and the native core. It prints to standard error only: `npm start -- --json` owns standard output.
import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { buildCoreOrWarn } from '../native/build.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const tsc = spawnSync(process.execPath, ['node_modules/typescript/bin/tsc'], { cwd: root, stdio: ['ignore', 2, 2] });
buildCoreOrWarn();
if (tsc.status !== 0) process.exit(1);
writeFileSync(new URL('../dist/.built', import.meta.url), '');
