import { nearest } from './nearest.ts';

/** Wrong usage or configuration. Its message says what, where and how to mend it, and holds no secret. */
export class UsageError extends Error {}

export type ConfigPath = readonly (string | number)[];

/** A UsageError about one place in a config. Whoever read the config turns `path` into a file and a line. */
export class ConfigError extends UsageError {
  readonly path: ConfigPath;

  constructor(path: ConfigPath, message: string) {
    super(message);
    this.path = path;
  }
}

/** Runs `build`, which may be asynchronous, and puts `path` before that of any UsageError from it. */
export function at<T>(path: ConfigPath, build: () => T): T {
  function rethrow(error: unknown): never {
    if (!(error instanceof UsageError)) throw error;
    throw new ConfigError([...path, ...(error instanceof ConfigError ? error.path : [])], error.message);
  }
  try {
    const result = build();
    return result instanceof Promise ? (result.catch(rethrow) as T) : result;
  } catch (error) {
    return rethrow(error);
  }
}

export function unknownName(kind: string, name: string, known: Iterable<string>): UsageError {
  // A link in a name's place holds a secret.
  if (name.includes('://')) return new UsageError(`this has to be the name of ${kind}, not a link`);
  const near = nearest(name, known);
  return new UsageError(`"${name}" is not the name of ${kind}${near ? `: did you mean "${near}"?` : ''}`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system error or a `NetError`. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

export function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}
