// Builds dist/ and the native core. It prints to standard error only: `npm start -- --json` owns standard output.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ensureCore } from '../native/build.js';
import { bundlePanel } from '../panel/build.js';
import { bundleSsh2 } from './bundle-ssh2.js';
import { keepDeclarations } from './keep-declarations.js';
import { packModules } from './pack-modules.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const tsc = spawnSync(process.execPath, ['node_modules/typescript/bin/tsc'], { cwd: root, stdio: ['ignore', 2, 2] });
ensureCore();
if (tsc.status !== 0) process.exit(1);

const panel = join(root, 'dist', 'panel');
rmSync(panel, { recursive: true, force: true });

// tsc leaves the output of a deleted source behind, and `npm pack` would ship it.
for (const name of readdirSync(join(root, 'dist'), { recursive: true })) {
  const isOrphan = name.endsWith('.js') && !existsSync(join(root, 'src', name.replace(/js$/, 'ts')));
  if (isOrphan) rmSync(join(root, 'dist', name));
}

keepDeclarations(root);
await packModules(join(root, 'dist'));
await bundleSsh2(root);
mkdirSync(panel);
for (const [name, bytes] of await bundlePanel()) writeFileSync(join(panel, name), bytes);
writeFileSync(join(root, 'dist', '.built'), '');
