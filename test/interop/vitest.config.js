import { defineConfig } from 'vitest/config';
import { onBothPaths } from '../../vitest.config.js';
import { requireNamespace } from '../peers/process.ts';

requireNamespace();

export default defineConfig({
  test: { maxWorkers: 2, projects: onBothPaths({ include: ['test/interop/*.test.ts'], testTimeout: 60_000 }) },
});
