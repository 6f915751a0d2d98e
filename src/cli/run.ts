import { type Command, Option } from 'commander';
import { LOG_LEVELS, type LogLevel } from '../base/log.ts';
import { openLog } from '../base/logger.ts';
import type { Config } from '../config/schema.ts';
import type { Source } from '../config/source.ts';
import type { Workers } from '../engine/workers/start.ts';
import { acceptAllows } from './allows.ts';
import { examples } from './help.ts';
import { flag } from './input.ts';
import { behindKillSwitch } from './kill-switch.ts';
import { asOption, type ReadingFlags, readingOf } from './reading.ts';
import { runUntilSignalled } from './service.ts';
import { parseWorkers } from './workers-flag.ts';

interface RunFlags extends ReadingFlags {
  data?: string;
  workers?: string;
  logLevel?: LogLevel;
}

export interface RunOptions {
  readonly data?: string;
  readonly workers?: Workers;
  readonly logLevel?: LogLevel;
  /** Without `data`. Default: a folder that is found by the config's path. */
  readonly state?: 'none' | 'by listeners';
  /** False if only SIGHUP reloads. */
  readonly watches?: boolean;
  /** Warnings about the command line. */
  readonly notes?: readonly string[];
  /** Called once the log has said where everything listens. */
  started?(): void;
}

/** A config without a path is known by where it listens, which its clients depend on. */
function listenersOf({ inbounds = {}, manager }: Config): string {
  const addresses = [...Object.values(inbounds), ...(manager ? [manager] : [])].map(({ listen }) => listen);
  return `input ${addresses.sort().join(' ')}`;
}

export async function runSource(source: Source, options: RunOptions): Promise<void> {
  // Until the service's own handler is there, the signal would end the process.
  process.on('SIGHUP', () => {});
  const [{ openStateFolder }, { Reloader }] = await Promise.all([import('./data-folder.ts'), import('./reloader.ts')]);
  const { data, logLevel, state, watches, notes = [], started } = options;
  const log = openLog({ level: logLevel });
  for (const note of notes) log.warn('mind the command line', { note });
  const reloader = new Reloader(source, log, { level: logLevel, watches });
  await reloader.apply((config) =>
    behindKillSwitch(config, log, async () => {
      const identity = (state !== 'by listeners' && source.path) || listenersOf(config);
      const stateFolder = state === 'none' ? undefined : await openStateFolder(data, identity, config.user, log);
      const ready = (): void => log.info('running', { config: source.name, data: stateFolder });
      await runUntilSignalled({ config, log, stateFolder, workers: options.workers, reloader, ready, started });
    }),
  );
}

async function run(given: string, flags: RunFlags): Promise<void> {
  process.on('SIGHUP', () => {});
  const { openSource } = await import('../config/source.ts');
  const { data, logLevel } = flags;
  const workers = flag('--workers', flags.workers, parseWorkers);
  await runSource(openSource(given, await readingOf(flags)), { data, logLevel, workers });
}

export function addRun(program: Command): void {
  acceptAllows(program.command('run'))
    .description('run a config, and reload it when it changes and on SIGHUP')
    .argument('<config>', "winnow's or another tool's config, a folder of fragments, or - for standard input")
    .addOption(asOption())
    .option('--data <folder>', "where state is kept (default: a folder for this config in the user's state folder)")
    .option('--workers <n>', 'threads that relay (default: 1)')
    .addOption(new Option('--log-level <level>', "how much to log, in place of the config's level").choices(LOG_LEVELS))
    .addHelpText('after', examples('winnow run client.yaml', 'winnow run /etc/winnow --data /var/lib/winnow'))
    .action(run);
}
