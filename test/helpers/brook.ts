import { COMMANDS } from '../../src/cli/compat/brook/commands.ts';
import { dialectFor, readCommandLine } from '../../src/cli/compat/brook/index.ts';
import { withoutFile } from '../../src/cli/compat/without-file.ts';
import { loadConfig } from '../../src/config/load.ts';

/** What `winnow brook` makes of `args`: `{config, warnings}`. */
export async function loadBrook(args) {
  const { given, name } = readCommandLine(args);
  return loadConfig(withoutFile({ dialect: dialectFor(COMMANDS[name], given) }));
}

export const brookConfig = async (args) => (await loadBrook(args)).config;
