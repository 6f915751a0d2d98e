// text → tree → (variables, fragments) → native config.
import { ConfigError, type ConfigPath, UsageError } from '../base/errors.ts';
import { merge } from './fragments.ts';
import { decode } from './read/decode.ts';
import { parseDocument } from './read/document.ts';
import { DocumentError, fail, formatProblem, type Problem, problemAt } from './read/problems.ts';
import { locate, type Node, type Place } from './read/tree.ts';
import { type Config, configSchema } from './schema.ts';
import type { Source } from './source.ts';
import { type Environment, expandVariables } from './variables.ts';

/** At the top of a file: room for anchors, and what an editor reads. */
export const IGNORED_KEYS = /^(x-|\$schema$)/;
/** All their entries may be commented out. Elsewhere, as under `users`, nothing must not come to mean no limit. */
const SECTIONS = ['inbounds', 'outbounds', 'rules', 'lists'];

export interface LoadedConfig {
  readonly config: Config;
  readonly warnings: readonly string[];
  /** The files and folders that it names. */
  readonly paths: readonly string[];
  placeOf(path: ConfigPath): Place;
  /** Runs `build`, and gives a ConfigError from it the file, line and column. */
  locating<T>(build: (config: Config) => Promise<T>): Promise<T>;
}

function nativePart(tree: Node, environment: Environment): Node {
  if (tree.kind !== 'map') fail(tree.place, 'a config is a map with keys such as inbounds, outbounds and rules');
  const entries = [...tree.entries].filter(
    ([key, { value }]) => !IGNORED_KEYS.test(key) && !(value.kind === 'null' && SECTIONS.includes(key)),
  );
  return expandVariables({ ...tree, entries: new Map(entries) }, environment);
}

/** Throws a UsageError that holds no secret. */
export async function loadConfig(source: Source, environment: Environment = process.env): Promise<LoadedConfig> {
  const warnings: Problem[] = [];
  const parts: Node[] = [];
  for (const { text, origin } of await source.read()) {
    const tree = await parseDocument(text, origin);
    if (tree.kind !== 'null') parts.push(nativePart(tree, environment));
  }
  if (parts.length === 0) throw new UsageError(`${source.name} is empty: winnow init writes a config to start from`);
  const root = parts.reduce((earlier, later) => merge(earlier, later, warnings));
  const { value: config, paths } = decode(root, configSchema, { unknownKeys: 'error' });

  return {
    config,
    warnings: warnings.map(formatProblem),
    paths,
    placeOf: (path) => locate(root, path).place,
    async locating(build) {
      try {
        return await build(config);
      } catch (error) {
        throw error instanceof ConfigError ? new DocumentError([problemAt(root, error.path, error.message)]) : error;
      }
    },
  };
}
