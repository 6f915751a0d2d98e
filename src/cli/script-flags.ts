// `--script`, for a command that has no config file.
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import type { Service } from './service.ts';

export interface ScriptFlags {
  script?: string[];
  countries?: string;
}

export function acceptScripts(command: Command): Command {
  return command
    .option('--script <file>', 'a script that steers traffic; may be repeated', (file, before: string[] = []) => [
      ...before,
      file,
    ])
    .option('--countries <file>', "with --script: an mmdb file, for a script's winnow.country");
}

export async function withScripts(service: Service, { script, countries }: ScriptFlags): Promise<Service> {
  if (!script && countries !== undefined) throw new UsageError('--countries goes with --script');
  if (!script) return service;
  const scripts = script.map((file) => resolve(file));
  const config = { ...service.config, scripts, countries: countries && resolve(countries) };
  const { FilesReloader } = await import('./reloader.ts');
  return { ...service, config, reloader: new FilesReloader(config, scripts, service.log) };
}
