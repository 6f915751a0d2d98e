import { defineConfig } from 'vitest/config';
import { projects, reporters } from '../../vitest.config.js';
import { requireNamespace } from '../peers/process.ts';

requireNamespace();

const testTimeout = 60_000;

export default defineConfig(({ mode }) => ({
  test:
    mode === 'record'
      ? { include: ['test/interop/record.ts', 'test/interop/brook/record.ts'], testTimeout }
      : {
          maxWorkers: 2,
          reporters,
          projects: projects({
            onBothPaths: { include: ['test/interop/*.test.ts'] },
            once: { include: ['test/interop/*/**/*.test.ts'] },
          }),
        },
}));
