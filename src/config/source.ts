// Where a config comes from: a file, a folder of fragments, or standard input.
import { statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { UsageError } from '../base/errors.ts';
import { readWhole, whyUnreadable } from '../base/files.ts';
import { decodeText } from '../base/text.ts';
import type { Allows, Dialect, Role } from './dialects/dialect.ts';
import { fragmentsIn } from './fragments.ts';
import type { Origin } from './read/tree.ts';

/** For all fragments together. */
const MAX_BYTES = 8 * 1024 * 1024;
const MAX_FRAGMENTS = 1000;

export interface Text {
  readonly origin: Origin;
  readonly text: string;
}

/** What the user says about a config, beside its content. */
export interface Reading {
  /** In place of detection. */
  readonly dialect?: Dialect;
  readonly role?: Role;
  readonly allows?: Allows;
}

export interface Source extends Reading {
  readonly name: string;
  /** Absent for standard input and for a pipe, which can be read only once. */
  readonly path?: string;
  /** What it holds now. */
  read(): Promise<Text[]>;
}

function unreadable(name: string, error: unknown): UsageError {
  return new UsageError(`cannot read ${name}: ${whyUnreadable(error)}`);
}

async function readTexts(origins: [path: string, origin: Origin][]): Promise<Text[]> {
  const texts: Text[] = [];
  let left = MAX_BYTES;
  for (const [path, origin] of origins) {
    const bytes = await readWhole(path, left).catch((error) => Promise.reject(unreadable(origin.name, error)));
    if (!bytes) throw new UsageError(`${origin.name} takes the config beyond 8 MiB: move long lists to list files`);
    left -= bytes.length;
    texts.push({ origin, text: decodeText(bytes, origin.name) });
  }
  return texts;
}

function filesAt(path: string): string[] {
  try {
    const files = statSync(path).isDirectory() ? fragmentsIn(path) : [path];
    if (files.length === 0) throw new Error('it holds no .yaml, .yml or .json file');
    if (files.length > MAX_FRAGMENTS) throw new Error(`it holds more than ${MAX_FRAGMENTS} fragments`);
    return files;
  } catch (error) {
    throw unreadable(path, error);
  }
}

function isPipe(path: string): boolean {
  try {
    const stats = statSync(path);
    return !stats.isFile() && !stats.isDirectory();
  } catch {
    // Reading will say why.
    return false;
  }
}

/** `-` is standard input. */
export function openSource(given: string, reading: Reading = {}): Source {
  if (given.includes('://')) throw new UsageError('this takes a config file: for a link, use winnow connect');
  if (given === '-' || isPipe(given)) {
    const name = given === '-' ? 'standard input' : given;
    let texts: Promise<Text[]> | undefined;
    return { ...reading, name, read: () => (texts ??= readTexts([[given, { name, folder: process.cwd() }]])) };
  }
  return {
    ...reading,
    name: given,
    path: resolve(given),
    read: async () => readTexts(filesAt(given).map((name) => [name, { name, folder: dirname(resolve(name)) }])),
  };
}
