import { setTimeout as sleep } from 'node:timers/promises';
import type { OpenLog } from '../base/logger.ts';
import type { Config } from '../config/schema.ts';
import type { Engine, EngineOptions } from '../engine/engine.ts';
import type { Workers } from '../engine/workers/start.ts';
import { formatAddress } from '../net/address.ts';
import { endOnCrash } from './crash.ts';
import { watchMachine } from './machine-watch.ts';
import type { Reloader } from './reloader.ts';

/** Under the 10 s after which container runtimes kill a process. */
const DRAIN_MS = 5000;
/** One Ctrl-C under `npm start` arrives twice: from the terminal, and forwarded by npm. */
const REPEATED_SIGNAL_MS = 200;
const FLUSH_MS = 1000;

export interface Service {
  readonly config: Config;
  readonly log: OpenLog;
  readonly stateFolder?: string;
  readonly workers?: Workers;
  readonly fleetSalts?: EngineOptions['fleetSalts'];
  /** For a config that came from a file. */
  readonly reloader?: Reloader;
  /** Fail when a server refuses the first session, rather than keep asking. */
  readonly endsIfRefused?: boolean;
  /** Called once every inbound listens, before the log says so. */
  ready?(engine: Engine): void | Promise<void>;
  /** Called after the log has said so. */
  started?(): void;
  /** In place of the engine's own, for a config that is only a part of what runs. */
  reload?(config: Config): Promise<void>;
  /** Called before connections are left to finish. */
  stopping?(): void;
  /** Called once the engine has stopped, also after a failure of `ready`. The process waits for it. */
  stopped?(): Promise<void>;
}

/** The handlers stay, so that no later signal ends the process before its state is saved. */
function nextStopSignal(): Promise<string> {
  return new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => resolve(signal));
  });
}

/** Returns the function that logs where each inbound listens, if that is news. */
function announcer(engine: Engine, log: OpenLog): () => void {
  let known = new Map<string, string>();
  return () => {
    const now = new Map([...engine.inbounds()].map((inbound) => [inbound, formatAddress(engine.address(inbound))]));
    for (const [inbound, address] of now)
      if (known.get(inbound) !== address) log.info('listening', { inbound, address });
    known = now;
  };
}

/** Runs an engine until SIGTERM or SIGINT, then lets connections finish. A second signal cuts that short. */
export async function runUntilSignalled({
  config,
  log,
  stateFolder,
  workers,
  fleetSalts,
  reloader,
  ready,
  started,
  reload,
  stopping,
  stopped,
  endsIfRefused,
}: Service): Promise<void> {
  endOnCrash(log);
  const stopSignal = nextStopSignal();
  process.on('SIGUSR1', () => log.reopen());
  process.on('SIGHUP', () => {
    if (reloader) reloader.request('SIGHUP');
    else log.info('nothing to reload: this command has no config file', { signal: 'SIGHUP' });
  });

  const { reason, advice } = (await import('../net/core.ts')).dataPath;
  if (advice) log[advice.remedy ? 'warn' : 'info']('the portable data path is in use', { reason, ...advice });

  const options = { log, stateFolder, fleetSalts };
  const engine =
    workers && workers.count > 1
      ? await (await import('../engine/workers/start.ts')).startWorkers(config, workers, options)
      : await (await import('../engine/engine.ts')).startEngine(config, options);
  // Signal handlers alone would not keep a server that has no port yet.
  const staying = setInterval(() => {}, 2 ** 30);
  const unwatch = watchMachine(log);
  try {
    await ready?.(engine);
    const announce = announcer(engine, log);
    announce();
    reloader?.start(reload ? { reload, files: () => engine.files() } : engine, announce);
    started?.();
    const signal = await (endsIfRefused
      ? Promise.race([stopSignal, engine.warmedUp().then(() => stopSignal)])
      : stopSignal);
    const hurry = sleep(REPEATED_SIGNAL_MS, undefined, { ref: false }).then(nextStopSignal);
    log.info('stopping', { signal });
    reloader?.close();
    stopping?.();
    await Promise.race([engine.stop(DRAIN_MS), hurry.then(() => log.info('stopping at once'))]);
  } finally {
    clearInterval(staying);
    unwatch();
    await engine.stop();
    await stopped?.();
    // Output that nobody reads would keep the process alive.
    setTimeout(() => process.exit(), FLUSH_MS).unref();
  }
}
