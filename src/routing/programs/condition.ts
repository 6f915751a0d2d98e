// The rule condition `program`.
import { existsSync, realpathSync } from 'node:fs';
import { posix } from 'node:path';
import { ConfigError, UsageError } from '../../base/errors.ts';
import { parseEach } from '../rules/parse-each.ts';
import type { Program } from './processes.ts';

function spellingsOf(text: string): string[] {
  if (!text.includes('/')) return [text];
  if (!text.startsWith('/')) throw new UsageError(`"${text}" is not a program: write a name, or a path from /`);
  // The system knows a program by the file that its links lead to.
  return [posix.normalize(text), ...(existsSync(text) ? [realpathSync(text)] : [])];
}

export function programTest(written: readonly string[]): (program: Program) => boolean {
  if (process.platform !== 'linux') {
    throw new ConfigError(['program'], `programs are found through Linux's /proc, and this is ${process.platform}`);
  }
  const wanted = new Set<string | undefined>(parseEach('program', written, spellingsOf).flat());
  return ({ path, command }) => wanted.has(path) || wanted.has(posix.basename(path)) || wanted.has(command);
}
