// A native config in the making, with the way back from each of its parts to the place that it came from.
import type { z } from 'zod';
import { ConfigError, type ConfigPath, UsageError } from '../../base/errors.ts';
import { decode } from '../read/decode.ts';
import { DocumentError, type Problem, problemAt } from '../read/problems.ts';
import { locate, type Node, type Place, treeOf } from '../read/tree.ts';
import type { Config, InboundOptions, OutboundOptions } from '../schema.ts';

/** A path in the document that is being translated, or a place in a file that it names. */
export type From = ConfigPath | Place;

export class Translation {
  /** It is validated afterwards like any native config. A key whose value is undefined counts as absent. */
  readonly config: Config = {};
  readonly warnings: Problem[] = [];
  /** Files that were read for it, by absolute path. A change to one reloads the config. */
  readonly files = new Set<string>();
  /** What it was taken for, as in "a server", where the content leaves a choice. */
  role: string | undefined;
  /** Whether the tool runs such a file though it opens no port. */
  mayBeIdle = false;
  readonly root: Node;
  private readonly sources = new Map<string, Place>();

  constructor(root: Node) {
    this.root = root;
  }

  /** The document, or its part at `at`, as `schema` reads it. */
  decode<S extends z.ZodType>(
    schema: S,
    unknownKeys: 'error' | 'warn' = 'warn',
    at: ConfigPath = [],
    vitalKeys?: readonly string[],
  ): z.output<S> {
    const { value, warnings } = decode(this.root, schema, { unknownKeys, at, vitalKeys });
    this.warnings.push(...warnings);
    return value;
  }

  warn(from: From, message: string): void {
    this.warnings.push(this.problem(from, message));
  }

  refuse(from: From, message: string): never {
    throw new DocumentError([this.problem(from, message)]);
  }

  /** Runs `parse`, and places a UsageError from it. */
  at<T>(from: From, parse: () => T): T {
    try {
      return parse();
    } catch (error) {
      if (!(error instanceof UsageError) || error instanceof DocumentError) throw error;
      const isDeeper = error instanceof ConfigError && !('origin' in from);
      return this.refuse(isDeeper ? [...from, ...error.path] : from, error.message);
    }
  }

  /** An error at or below `native` is shown at `from`, unless a longer path is traced too. */
  trace(native: ConfigPath, from: From): void {
    this.sources.set(JSON.stringify(native), this.placeOf(from));
  }

  addInbound(name: string, options: InboundOptions, from: From): void {
    this.config.inbounds ??= {};
    this.add(this.config.inbounds, name, options, from);
    this.trace(['inbounds', name], from);
  }

  addOutbound(name: string, options: OutboundOptions, from: From): void {
    this.config.outbounds ??= {};
    this.add(this.config.outbounds, name, options, from);
    this.trace(['outbounds', name], from);
  }

  addRule(rule: NonNullable<Config['rules']>[number], from: From): void {
    this.config.rules ??= [];
    this.trace(['rules', this.config.rules.push(rule) - 1], from);
  }

  /** The native config, with every node at the place that it came from. */
  toTree(): Node {
    return treeOf(this.config, this.placeOf([]), (path) => this.sources.get(JSON.stringify(path)));
  }

  private add<T>(named: Record<string, T>, name: string, options: T, from: From): void {
    if (Object.hasOwn(named, name) || name === '__proto__') this.refuse(from, 'an earlier entry has the same name');
    named[name] = options;
  }

  private placeOf(from: From): Place {
    return 'origin' in from ? { path: [], ...from } : { path: from, ...locate(this.root, from).place };
  }

  private problem(from: From, message: string): Problem {
    return 'origin' in from ? { place: from, message } : problemAt(this.root, from, message);
  }
}
