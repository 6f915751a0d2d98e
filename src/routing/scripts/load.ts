import type { Context } from '../../base/context.ts';
import { at, ConfigError, UsageError } from '../../base/errors.ts';
import { later } from '../../base/later.ts';
import { withFields } from '../../base/log.ts';
import { decodeText } from '../../base/text.ts';
import { readCountries } from '../rules/countries.ts';
import { createHelpers } from './helpers.ts';
import { Module } from './module.ts';
import { readOutboundsResult } from './results.ts';

const MAX_MODULES = 16;
const MAX_SOURCE_BYTES = 4 * 1024 * 1024;

// A script may name such a server at any time.
later(() => import('../dns/https.ts'));

export interface Loaded {
  readonly module: Module;
  /** As the script gave them. */
  readonly outbounds: Readonly<Record<string, unknown>>;
}

/** The paths of its errors start at the top of the config. */
export async function loadModules(
  paths: readonly string[],
  countries: string | undefined,
  { log, readFile }: Omit<Context, 'counters'>,
): Promise<Loaded[]> {
  if (paths.length > MAX_MODULES) throw new ConfigError(['scripts'], `there can be at most ${MAX_MODULES} scripts`);
  const countryOf =
    countries === undefined ? undefined : at(['countries'], () => readCountries(readFile(countries), countries));

  async function load(path: string): Promise<Loaded> {
    const bytes = readFile(path);
    if (bytes.length > MAX_SOURCE_BYTES) throw new UsageError(`${path} is larger than 4 MiB`);
    const helpers = createHelpers(withFields(log, { script: path }), countryOf);
    const module = await Module.load(path, decodeText(bytes, path), helpers);
    const outbounds = module.has('defineOutbounds') ? module.call('defineOutbounds', [], readOutboundsResult) : {};
    return { module, outbounds };
  }
  const loaded: Loaded[] = [];
  for (const [index, path] of paths.entries()) loaded.push(await at(['scripts', index], () => load(path)));
  return loaded;
}
