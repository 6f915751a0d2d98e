import { messageOf, UsageError } from '../../base/errors.ts';
import type { Config } from '../../config/schema.ts';
import { dataPath } from '../../net/core.ts';
import { type Engine, type EngineOptions, startEngine } from '../engine.ts';
import { createShared } from '../shared.ts';

export interface Workers {
  /** With the main thread. */
  readonly count: number;
  /** Nobody has asked for that many, so one will do where more cannot be had. */
  readonly isDefault?: boolean;
}

/** An engine that has further ones behind it, each in a thread of its own. */
export async function startWorkers(config: Config, workers: Workers, options: EngineOptions): Promise<Engine> {
  const { log, stateFolder, fleetSalts } = options;
  if (dataPath.name === 'portable') {
    if (workers.isDefault) return startEngine(config, options);
    throw new UsageError(
      `--workers ${workers.count} needs the native core to share a port among threads, and the portable path is in use (${dataPath.reason})`,
    );
  }
  const { Pool } = await import('./pool.ts');
  const shared = await createShared({ log, workers: workers.count, stateFolder, fleetSalts, user: config.user });
  const crew = new Pool(workers.count, shared, options);
  try {
    await crew.start();
  } catch (error) {
    await shared.close();
    if (!workers.isDefault) throw new Error(`cannot start the workers: ${messageOf(error)}`);
    log.warn('cannot start the workers, so one serves everything', { cause: messageOf(error) });
    return startEngine(config, options);
  }
  log.info('workers are running', { count: workers.count });
  return startEngine(config, { ...options, log: crew.leadLog, shared: shared.handleFor(0), crew });
}
