// The scripts of a config, and the outbounds that they add to it.
import type { Context } from '../base/context.ts';
import { at, ConfigError, UsageError } from '../base/errors.ts';
import type { Decoded } from '../config/read/decode.ts';
import { linesOf } from '../config/read/problems.ts';
import type { Config, OutboundOptions } from '../config/schema.ts';
import { Chain } from '../routing/scripts/chain.ts';
import type { Scripts } from '../routing/scripts/hooks.ts';
import { type Loaded, loadModules } from '../routing/scripts/load.ts';
import type { Parts } from './parts.ts';

export interface Scripted {
  readonly scripts: Scripts;
  /** With the scripts' outbounds. */
  readonly config: Config;
  /** For a failure to build `config`: one about a script's outbound is laid at that script. */
  blame(error: unknown): never;
}

interface Defined {
  readonly index: number;
  readonly place: string;
  readonly options: OutboundOptions;
}

/** The schema is loaded only for a script that has outbounds. */
async function checked({ module, outbounds }: Loaded): Promise<Record<string, OutboundOptions>> {
  if (Object.keys(outbounds).length === 0) return {};
  const [{ configSchema }, { decode }, { treeOf }] = await Promise.all([
    import('../config/schema.ts'),
    import('../config/read/decode.ts'),
    import('../config/read/tree.ts'),
  ]);
  const refusal = (why: string): UsageError => new UsageError(`${module.placeOf('defineOutbounds')}: ${why}`);
  let decoded: Decoded<Config>;
  try {
    const nowhere = { origin: { name: '', folder: '/' }, line: 1, column: 1 };
    decoded = decode(treeOf({ outbounds }, nowhere), configSchema, { unknownKeys: 'error' });
  } catch (error) {
    throw refusal(linesOf(error).join('; ').replaceAll(':1:1: ', ''));
  }
  const { value, paths } = decoded;
  const all = Object.values(value.outbounds ?? {}).filter((options) => typeof options === 'object');
  if (paths.length > 0) throw refusal('only an outbound in the config can name a file');
  // That would be a way out of the sandbox. A link's plugin is held to `allowPlugins` later.
  if (all.some((options) => 'carriers' in options && options.carriers?.some(({ type }) => type === 'plugin'))) {
    throw refusal('only an outbound in the config can name a program');
  }
  // It changes the target after the policy has judged it.
  if (all.some((options) => 'rewrite' in options)) throw refusal('only an outbound in the config can have "rewrite"');
  return value.outbounds ?? {};
}

async function build(config: Config, context: Context): Promise<{ scripts: Scripts; defined: Map<string, Defined> }> {
  const loaded = await loadModules(config.scripts ?? [], config.countries, context);
  const names = ['direct', 'block', ...Object.keys(config.outbounds ?? {})];
  const defined = new Map<string, Defined>();
  for (const [index, each] of loaded.entries()) {
    for (const [name, options] of Object.entries(await at(['scripts', index], () => checked(each)))) {
      const place = each.module.placeOf('defineOutbounds');
      if (names.includes(name)) throw new ConfigError(['scripts', index], `${place}: "${name}" is an outbound already`);
      names.push(name);
      defined.set(name, { index, place, options });
    }
  }
  const modules = loaded.map(({ module }) => module);
  return { scripts: new Chain(modules, names, context), defined };
}

export async function buildScripts(config: Config, parts: Parts): Promise<Scripted> {
  const recipe = { name: 'scripts', options: [config.scripts, config.countries, Object.keys(config.outbounds ?? {})] };
  const { scripts, defined } = await parts.get(recipe, (context) => build(config, context));
  const added = Object.fromEntries([...defined].map(([name, { options }]) => [name, options]));
  return {
    scripts,
    config: { ...config, outbounds: { ...config.outbounds, ...added } },
    blame(error) {
      if (!(error instanceof ConfigError) || error.path[0] !== 'outbounds') throw error;
      const author = defined.get(String(error.path[1]));
      if (!author) throw error;
      throw new ConfigError(['scripts', author.index], `${author.place}: ${error.path.join('.')}: ${error.message}`);
    },
  };
}
