import type { Counters } from './counters.ts';
import type { Log } from './log.ts';

/** What every part that is built from a config is given. */
export interface Context {
  readonly log: Log;
  readonly counters: Counters;
  /** Throws a UsageError that names the file. Whatever was built from a file is built anew when the file changes. */
  readFile(path: string): Buffer;
}
