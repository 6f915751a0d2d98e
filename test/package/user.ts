// Commands as a user runs them.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

// A user's shell has nothing of what `npm run` adds, which points into this checkout.
const ADDED_BY_NPM = /^(npm_(package_|lifecycle_|config_(local_|global_)?prefix)|NODE_|INIT_CWD|WINNOW_)/;
export const USER_ENV = {
  ...Object.fromEntries(
    Object.keys(process.env).map((name) => [name, ADDED_BY_NPM.test(name) ? undefined : process.env[name]]),
  ),
  PATH: process.env.PATH.split(':')
    .filter((folder) => !/node_modules\/\.bin$|node-gyp-bin$/.test(folder))
    .join(':'),
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
};

/** Gives the standard output, and throws if the command fails. */
export async function run(cwd, [program, ...words], env = {}) {
  return (await promisify(execFile)(program, words, { cwd, env: { ...USER_ENV, ...env } })).stdout;
}
