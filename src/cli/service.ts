import { setTimeout as sleep } from 'node:timers/promises';
import type { Log } from '../base/log.ts';
import type { Config } from '../config/schema.ts';
import type { Engine } from '../engine/engine.ts';
import { formatAddress } from '../net/address.ts';

/** Under the 10 s after which container runtimes kill a process. */
const DRAIN_MS = 5000;
/** One Ctrl-C under `npm start` arrives twice: from the terminal, and forwarded by npm. */
const REPEATED_SIGNAL_MS = 200;
const FLUSH_MS = 1000;

export interface Service {
  readonly config: Config;
  readonly log: Log;
  readonly stateFolder?: string;
  /** Called once every inbound listens, before the log says so. */
  ready?(engine: Engine): void | Promise<void>;
}

/** The handlers stay, so that no later signal ends the process before its state is saved. */
function nextStopSignal(): Promise<string> {
  return new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => resolve(signal));
  });
}

/** Runs an engine until SIGTERM or SIGINT, then lets connections finish. A second signal cuts that short. */
export async function runUntilSignalled({ config, log, stateFolder, ready }: Service): Promise<void> {
  const stopSignal = nextStopSignal();
  process.on('SIGHUP', () => log.info('nothing to reload: this command has no config file', { signal: 'SIGHUP' }));

  const { startEngine } = await import('../engine/engine.ts');
  const engine = await startEngine(config, { log, stateFolder });
  try {
    await ready?.(engine);
    for (const inbound of Object.keys(config.inbounds ?? {})) {
      log.info('listening', { inbound, address: formatAddress(engine.address(inbound)) });
    }
    const signal = await stopSignal;
    const hurry = sleep(REPEATED_SIGNAL_MS, undefined, { ref: false }).then(nextStopSignal);
    log.info('stopping', { signal });
    await Promise.race([engine.stop(DRAIN_MS), hurry.then(() => log.info('stopping at once'))]);
  } finally {
    await engine.stop();
    // Output that nobody reads would keep the process alive.
    setTimeout(() => process.exit(), FLUSH_MS).unref();
  }
}
