// text → tree → (a dialect, or variables and fragments) → native config.
import { NOTHING_ALLOWED } from '../base/allows.ts';
import { ConfigError, type ConfigPath, UsageError } from '../base/errors.ts';
import { withAllows } from './allows.ts';
import { dialectOf } from './dialects/index.ts';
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
  /** For another tool's file: whose it is, and the role that was taken. */
  readonly readAs?: string;
  /** Whether it runs without an inbound. */
  readonly mayBeIdle?: boolean;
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

interface NativeTree {
  readonly root: Node;
  readonly warnings: readonly Problem[];
  readonly files?: Iterable<string>;
  readonly mayBeIdle?: boolean;
  readonly readAs?: string;
}

async function readNativeTree(source: Source, environment: Environment): Promise<NativeTree> {
  const trees: Node[] = [];
  for (const { text, origin } of await source.read()) {
    const tree = await parseDocument(text, origin);
    if (tree.kind !== 'null') trees.push(tree);
  }
  if (trees.length === 0) throw new UsageError(`${source.name} is empty: winnow init writes a config to start from`);

  for (const tree of trees) {
    const dialect = source.dialect ?? dialectOf(tree);
    if (!dialect) continue;
    // Merged, one file's server would send its clients through another file's outbound.
    if (trees.length > 1) fail(tree.place, `only native fragments merge: run this ${dialect.name} file by itself`);
    const { role, allows = NOTHING_ALLOWED } = source;
    const translation = await dialect.translate(tree, { environment, allows, role });
    const readAs = [dialect.name, translation.role].filter(Boolean).join(', ');
    const { warnings, files, mayBeIdle } = translation;
    return { root: translation.toTree(), warnings, files, readAs, mayBeIdle };
  }

  const warnings: Problem[] = [];
  const parts = trees.map((tree) => nativePart(tree, environment));
  return { root: parts.reduce((earlier, later) => merge(earlier, later, warnings)), warnings };
}

/** Throws a UsageError that holds no secret. */
export async function loadConfig(source: Source, environment: Environment = process.env): Promise<LoadedConfig> {
  const { root, warnings, files = [], readAs, mayBeIdle } = await readNativeTree(source, environment);
  const { value, paths } = decode(root, configSchema, { unknownKeys: 'error' });
  const config = withAllows(value, source.allows ?? NOTHING_ALLOWED);

  return {
    config,
    readAs,
    mayBeIdle,
    warnings: [...new Set(warnings.map(formatProblem))],
    paths: [...paths, ...files],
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
