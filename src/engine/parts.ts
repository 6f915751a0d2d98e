// What makes a reload apply only the difference: a part whose options, dependencies and files are unchanged is kept.
import { readFileSync, statSync } from 'node:fs';
import type { Context } from '../base/context.ts';
import type { Counters } from '../base/counters.ts';
import { UsageError } from '../base/errors.ts';
import { stampOf, whyUnreadable } from '../base/files.ts';
import { type Log, type LogFields, withFields } from '../base/log.ts';

const MAX_FILE_BYTES = 256 * 1024 * 1024;

interface Lifecycle {
  start?(): void;
  close?(): void;
}

export interface Recipe {
  /** Unique in a config. */
  readonly name: string;
  /** Compared by value. */
  readonly options: unknown;
  /** Compared by identity. */
  readonly dependencies?: readonly unknown[];
  readonly logFields?: LogFields;
}

interface Part {
  readonly options: string;
  readonly dependencies: readonly unknown[];
  /** The stamp of each file as it was read. */
  readonly files: Map<string, string>;
  readonly value: Lifecycle;
}

export function readBounded(path: string): Buffer {
  try {
    const stats = statSync(path);
    if (!stats.isFile()) throw new Error('it is not a file');
    if (stats.size > MAX_FILE_BYTES) throw new Error('it is larger than 256 MiB');
    return readFileSync(path);
  } catch (error) {
    throw new UsageError(`cannot read ${path}: ${whyUnreadable(error)}`);
  }
}

function isCurrent(part: Part, options: string, dependencies: readonly unknown[]): boolean {
  return (
    part.options === options &&
    part.dependencies.length === dependencies.length &&
    part.dependencies.every((dependency, index) => dependency === dependencies[index]) &&
    [...part.files].every(([path, stamp]) => stampOf(path) === stamp)
  );
}

/** The parts of one config. Until `takeOver`, it can be dropped without a trace. */
export class Parts {
  /** Every file that was asked for, whether or not it could be read. */
  readonly files = new Set<string>();
  private readonly log: Log;
  private readonly counters: Counters;
  private readonly parts = new Map<string, Part>();
  private previous: Parts | undefined;
  private read = readBounded;

  constructor(log: Log, counters: Counters, previous?: Parts) {
    this.log = log;
    this.counters = counters;
    this.previous = previous;
  }

  /** For a part that is made of parts. Their files count as its own. */
  static within({ log, counters, readFile }: Context): Parts {
    const parts = new Parts(log, counters);
    parts.read = readFile;
    return parts;
  }

  async get<T extends object>(recipe: Recipe, build: (context: Context) => T | Promise<T>): Promise<T> {
    const { name, dependencies = [], logFields = {} } = recipe;
    const options = JSON.stringify(recipe.options);
    let part = this.parts.get(name) ?? this.previous?.parts.get(name);
    if (!part || !isCurrent(part, options, dependencies)) {
      const files = new Map<string, string>();
      const context = contextFor(withFields(this.log, logFields), this.counters, files, this.read);
      try {
        part = { options, dependencies, files, value: await build(context) };
      } finally {
        for (const path of files.keys()) this.files.add(path);
      }
    }
    for (const path of part.files.keys()) this.files.add(path);
    this.parts.set(name, part);
    return part.value as T;
  }

  /** Closes what the previous config alone had, and starts what is new. */
  takeOver(): void {
    const before = this.previous?.parts ?? new Map<string, Part>();
    this.previous = undefined;
    for (const [name, part] of before) if (this.parts.get(name) !== part) part.value.close?.();
    for (const [name, part] of this.parts) if (before.get(name) !== part) part.value.start?.();
  }

  /** For a change to some of the parts. */
  draft(): Parts {
    return new Parts(this.log, this.counters, this);
  }

  /** As `takeOver`, where `draft` stands for the parts in `replaced` alone. */
  absorb(draft: Parts, replaced: readonly string[]): void {
    for (const name of replaced) {
      if (draft.parts.get(name) === this.parts.get(name)) continue;
      this.parts.get(name)?.value.close?.();
      this.parts.delete(name);
    }
    for (const [name, part] of draft.parts) {
      if (this.parts.get(name) !== part) part.value.start?.();
      this.parts.set(name, part);
    }
    for (const path of draft.files) this.files.add(path);
  }

  close(): void {
    for (const { value } of this.parts.values()) value.close?.();
    this.parts.clear();
  }
}

/** Apart from `Parts`, so that a part which keeps its context does not keep a whole config alive. */
function contextFor(log: Log, counters: Counters, files: Map<string, string>, read: Context['readFile']): Context {
  return {
    log,
    counters,
    readFile(path) {
      files.set(path, stampOf(path));
      return read(path);
    },
  };
}
