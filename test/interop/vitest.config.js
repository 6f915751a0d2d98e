import { defineConfig } from 'vitest/config';
import { projects, reporters } from '../../vitest.config.js';
import { requireNamespace } from '../peers/process.ts';

requireNamespace();

const testTimeout = 60_000;

const RECORDERS = {
  record: ['test/interop/record.ts', 'test/interop/brook/record.ts'],
  stored: ['test/compatibility/record.ts'],
};

export default defineConfig(({ mode }) => ({
  test:
    mode in RECORDERS
      ? { include: RECORDERS[mode], testTimeout }
      : {
          maxWorkers: 2,
          reporters,
          projects: projects({
            onBothPaths: { include: ['test/interop/*.test.ts'] },
            once: { include: ['test/interop/*/**/*.test.ts'] },
          }),
        },
}));
