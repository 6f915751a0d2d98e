import { defineConfig } from 'vitest/config';
import { corePath, coreWorks } from './native/build.js';

const hasCore = coreWorks();
if (!hasCore && process.env.CI) throw new Error(`${corePath} is missing, and CI must test both data paths`);
if (!hasCore) console.warn('The native core is not built: testing the portable path only.');

/** One suite, run once on each data path. */
export function onBothPaths(test) {
  return (hasCore ? ['native', 'portable'] : ['portable']).map((name) => ({
    test: {
      name,
      env: { WINNOW_DATA_PATH: name },
      setupFiles: ['test/helpers/setup.ts'],
      testTimeout: 30_000,
      hookTimeout: 30_000,
      ...test,
    },
  }));
}

export default defineConfig({
  test: { maxWorkers: 3, projects: onBothPaths({ include: ['src/**/*.test.ts', 'test/*.test.ts'] }) },
});
