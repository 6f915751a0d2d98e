import { type Command, Option } from 'commander';
import { LOG_LEVELS, type LogLevel } from '../base/log.ts';
import { openLog } from '../base/logger.ts';
import type { Config } from '../config/schema.ts';
import { examples } from './help.ts';
import { runUntilSignalled } from './service.ts';

interface RunFlags {
  data?: string;
  logLevel?: LogLevel;
}

/** A config without a path is known by where it listens, which its clients depend on. */
function listenersOf({ inbounds = {} }: Config): string {
  const addresses = Object.values(inbounds).map(({ listen }) => listen);
  return `input ${addresses.sort().join(' ')}`;
}

async function run(given: string, flags: RunFlags): Promise<void> {
  // Until the service's own handler is there, the signal would end the process.
  process.on('SIGHUP', () => {});
  const [{ openDataFolder, openDataFolderOf }, { Reloader }, { openSource }] = await Promise.all([
    import('./data-folder.ts'),
    import('./reloader.ts'),
    import('../config/source.ts'),
  ]);
  const source = openSource(given);
  const log = openLog({ level: flags.logLevel });
  const reloader = new Reloader(source, log, flags.logLevel);
  await reloader.apply(async (config) => {
    const stateFolder = await (flags.data === undefined
      ? openDataFolderOf(source.path ?? listenersOf(config), log)
      : openDataFolder(flags.data, log));
    const ready = (): void => log.info('running', { config: source.name, data: stateFolder });
    await runUntilSignalled({ config, log, stateFolder, reloader, ready });
  });
}

export function addRun(program: Command): void {
  program
    .command('run')
    .description('run a config, and reload it when it changes and on SIGHUP')
    .argument('<config>', 'a YAML or JSON file, a folder of them, or - for standard input')
    .option('--data <folder>', "where state is kept (default: a folder for this config in the user's state folder)")
    .addOption(new Option('--log-level <level>', "how much to log, in place of the config's level").choices(LOG_LEVELS))
    .addHelpText('after', examples('winnow run client.yaml', 'winnow run /etc/winnow --data /var/lib/winnow'))
    .action(run);
}
