import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { corePath, ensureCore } from './native/build.js';
import { withSharedWorkers } from './test/helpers/sharing.js';

// The suites start a thousand processes. None needs this machine's authorities, which take longer to read than Node.js
// takes to start, and Node.js 22 and later can keep what they compile.
delete process.env.NODE_EXTRA_CA_CERTS;
process.env.NODE_COMPILE_CACHE ??= fileURLToPath(new URL('node_modules/.cache/node', import.meta.url));

const hasCore = ensureCore();
if (!hasCore && process.env.CI) throw new Error(`${corePath} is missing, and CI must test both data paths`);
if (!hasCore) console.warn('The native core is not built: testing the portable path only.');

const DATA_PATHS = hasCore ? ['native', 'portable'] : ['portable'];

/** On a starved machine real peers and real timers miss deadlines. A test that needed another try is listed at the end. */
const retry = process.env.CI ? 2 : 0;
export const reporters = ['default', './test/helpers/retried.ts'];

function project(name, dataPath, test) {
  const common = { setupFiles: ['test/helpers/setup.ts'], testTimeout: 60_000, hookTimeout: 60_000, retry };
  return { test: { name, env: { WINNOW_DATA_PATH: dataPath }, ...common, ...test } };
}

/** `onBothPaths` runs on each data path. `once` is what lies above the data path, and runs on the best one. */
export function projects({ onBothPaths, once }) {
  return [...DATA_PATHS.map((name) => project(name, name, onBothPaths)), project('once', DATA_PATHS[0], once)];
}

const ABOVE_THE_DATA_PATH = [
  'src/{audit,base,cli,config,library,operator,routing}/**/*.test.ts',
  'src/protocols/{http,socks}/*.test.ts',
  'src/**/{cidr,frames,ip,link}.test.ts',
  'test/{audit-html,captures,cli,cli-config,cli-reload,cli-shaping,cli-state,dialect-*,dynamic-keys}.test.ts',
  'test/{examples,fetch,groups,loops,plugins,routing,shape-fit}.test.ts',
];

/** CI gives each file a process of its own: there, certainty is worth more than time. */
const sharesWorkers = process.env.npm_lifecycle_event === 'test' && !process.env.CI;

export default defineConfig({
  test: {
    maxWorkers: process.env.CI ? 3 : 4,
    reporters,
    projects: projects({
      onBothPaths: { include: ['src/**/*.test.ts', 'test/*.test.ts'], exclude: ABOVE_THE_DATA_PATH },
      once: { include: [...ABOVE_THE_DATA_PATH, 'test/*/**/*.test.ts'], exclude: ['test/{interop,package}/**'] },
    }).flatMap((one) => (sharesWorkers ? withSharedWorkers(one) : one)),
  },
});
