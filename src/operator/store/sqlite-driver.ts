// The part of node:sqlite and libsql that is the same in both.
import { createRequire } from 'node:module';
import { codeOf, messageOf } from '../../base/errors.ts';
import type { Value } from './database.ts';

export interface Statement {
  all(...values: Value[]): unknown[];
  run(...values: Value[]): { changes: number };
}

export interface Connection {
  prepare(sql: string): Statement;
  exec(sql: string): void;
  close(): void;
}

export type Driver = new (path: string) => Connection;

/** SQLite's primary result code. Each driver has its own name for the extended one. */
export function resultCodeOf(error: unknown): number {
  const { errcode, rawCode } = Object(error) as { errcode?: number; rawCode?: number };
  return (errcode ?? rawCode ?? 0) & 0xff;
}

export function loadDriver(load: (name: string) => unknown = createRequire(import.meta.url)): Driver {
  const { emitWarning } = process;
  try {
    // Node 22 and 24 call the module experimental as it loads, which an operator can do nothing about.
    process.emitWarning = () => {};
    return (load('node:sqlite') as { DatabaseSync: Driver }).DatabaseSync;
  } catch {
    // Before Node 22.13.
  } finally {
    process.emitWarning = emitWarning;
  }
  try {
    return load('libsql') as Driver;
  } catch (error) {
    throw new Error(
      `keys are kept in SQLite, which this Node.js lacks, and the optional package libsql did not load ` +
        `(${codeOf(error) ?? messageOf(error)}): use Node.js 22.13 or later, or install winnow without --omit=optional`,
    );
  }
}
