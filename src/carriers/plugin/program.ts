// Which file a plugin's name stands for, and what the plugin is told.
import { accessSync, constants, statSync } from 'node:fs';
import { delimiter, isAbsolute, join, resolve } from 'node:path';
import { ConfigError } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import type { PluginOptions } from './schema.ts';

/** All that a plugin gets of our environment, where any other variable may hold a secret. */
const PASSED_ON = ['PATH', 'HOME', 'USER', 'TMPDIR', 'TZ', 'LANG', 'LD_LIBRARY_PATH', 'SSL_CERT_FILE', 'SSL_CERT_DIR'];

export interface Program {
  readonly name: string;
  readonly path: string;
  readonly args: readonly string[];
  readonly options: string | undefined;
}

/** A client's plugin listens at `local` and dials `remote`. A server's does the reverse. */
export interface Ends {
  readonly remote: Address;
  readonly local: Address;
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

export function findProgram({ program: name, options, args = [] }: PluginOptions): Program {
  if ([name, options, ...args].some((text) => text?.includes('\0'))) {
    throw new ConfigError([], "a plugin's name, options and arguments cannot hold a zero byte");
  }
  const isBare = !name.includes('/');
  // An empty or relative entry would run whatever was downloaded into the working folder.
  const folders = (process.env.PATH ?? '').split(delimiter).filter((folder) => isAbsolute(folder));
  const path = (isBare ? folders.map((folder) => join(folder, name)) : [resolve(name)]).find(isExecutable);
  if (path) return { name, path, args, options };
  // A whole command line may hold a secret.
  if (/[\s;]/.test(name) && isBare) throw new ConfigError(['program'], 'give the plugin alone, and its options apart');
  const problem = isBare ? 'is not on the PATH: install it, or give its path' : 'is not a file that this user can run';
  throw new ConfigError(['program'], `the plugin "${name}" ${problem}`);
}

export function environmentOf({ options }: Program, { remote, local }: Ends): NodeJS.ProcessEnv {
  return {
    ...Object.fromEntries(PASSED_ON.map((name) => [name, process.env[name]])),
    SS_REMOTE_HOST: remote.host,
    SS_REMOTE_PORT: String(remote.port),
    SS_LOCAL_HOST: local.host,
    SS_LOCAL_PORT: String(local.port),
    SS_PLUGIN_OPTIONS: options,
  };
}
