import { availableParallelism } from 'node:os';
import { UsageError } from '../base/errors.ts';
import type { Workers } from '../engine/workers/start.ts';

/** As MAX_SEATS in native/threads.c. */
const MOST_WORKERS = 64;

export function parseWorkers(text: string): Workers {
  const count = /^\d+$/.test(text) ? Number(text) : 0;
  if (count < 1 || count > MOST_WORKERS) throw new UsageError(`give a whole number from 1 to ${MOST_WORKERS}`);
  return { count };
}

/** One for every two cores, which leaves the kernel and the pacing threads theirs. */
export function defaultWorkers(cores = availableParallelism()): Workers {
  return { count: Math.min(Math.max(Math.floor(cores / 2), 1), MOST_WORKERS), isDefault: true };
}
