// An engine inside somebody else's program.
import { mkdirSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Duplex } from 'node:stream';
import { lockFolder } from '../base/folder-lock.ts';
import { LOG_LEVELS, type Log, type LogLevel } from '../base/log.ts';
import type { Config } from '../config/schema.ts';
import { type Engine, startEngine } from '../engine/engine.ts';
import { checkOptions, checkText } from './arguments.ts';
import { ConfigReader } from './config.ts';
import { failingAs, libraryError } from './errors.ts';
import { ownModules } from './extensions.ts';
import type * as Public from './types.ts';

const LONGEST_DRAIN_MS = 2 ** 31 - 1;

function logOf(logger: Public.Logger | undefined): Log {
  if (logger !== undefined && LOG_LEVELS.some((level) => typeof logger?.[level] !== 'function')) {
    throw libraryError('EINVAL', `a logger has the methods ${LOG_LEVELS.join(', ')}`);
  }
  const at =
    (level: LogLevel): Log[LogLevel] =>
    (message, fields = {}) => {
      try {
        logger?.[level](message, fields);
      } catch {
        // The engine logs in the midst of steps that must not fail.
      }
    };
  return { error: at('error'), warn: at('warn'), info: at('info'), debug: at('debug') };
}

async function holdFolder(folder: string, log: Log): Promise<() => void> {
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const unlock = await lockFolder(folder, log);
  if (unlock) return unlock;
  throw libraryError('EBUSY', `another winnow is using the data folder ${folder}: stop it, or give another`);
}

export interface Embedded {
  readonly engine: Engine;
  readonly reader: ConfigReader;
  /** Connections that no port knows of. The stop destroys them. */
  readonly open: Set<Duplex>;
  stop(drainMs?: number): Promise<void>;
}

export async function embed(
  given: object,
  { logger, dataFolder, extensions = {} }: Public.EngineOptions,
): Promise<Embedded> {
  const log = logOf(logger);
  if (dataFolder === '') throw libraryError('EINVAL', 'dataFolder is empty: name a folder');
  const stateFolder = dataFolder === undefined ? undefined : resolve(checkText(dataFolder, 'dataFolder'));
  const open = new Set<Duplex>();
  const reader = new ConfigReader(ownModules(extensions, open));
  async function start(config: Config): Promise<Embedded> {
    const unlock = stateFolder === undefined ? undefined : await holdFolder(stateFolder, log);
    const engine = await startEngine(config, { log, stateFolder }).catch((error) => {
      unlock?.();
      throw error;
    });
    async function stop(drainMs?: number): Promise<void> {
      try {
        await engine.stop(drainMs);
      } finally {
        for (const duplex of open) duplex.destroy();
        unlock?.();
      }
    }
    return { engine, reader, open, stop };
  }
  return reader.apply(given, start);
}

export async function openEngine(config: object, options: Public.EngineOptions): Promise<Public.Engine> {
  checkOptions(options, ['logger', 'dataFolder', 'extensions']);
  const { engine, reader, stop } = await embed(config, options);
  let isStopped = false;
  function refuseIfStopped(): void {
    if (isStopped) throw libraryError('ECLOSED', 'the engine has stopped');
  }
  return {
    address(inbound) {
      refuseIfStopped();
      const { host, port } = failingAs('EINVAL', () => engine.address(inbound));
      return { host, port };
    },
    async reload(next) {
      refuseIfStopped();
      await reader.apply(next, (read) => engine.reload(read));
    },
    async stop(how = {}) {
      checkOptions(how, ['drainMs']);
      const { drainMs = 0 } = how;
      if (typeof drainMs !== 'number' || !(drainMs >= 0 && drainMs <= LONGEST_DRAIN_MS)) {
        throw libraryError('EINVAL', `drainMs is a number from 0 to ${LONGEST_DRAIN_MS}`);
      }
      isStopped = true;
      await stop(drainMs);
    },
  };
}
