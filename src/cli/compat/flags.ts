// Command lines as getopt_long and Go's flag package read them. Commander knows neither's abbreviations and dashes.
import { UsageError } from '../../base/errors.ts';

export interface Flag {
  /** With their dashes, the usual one first. */
  readonly names: readonly string[];
  /** What the help calls its value. Absent for a switch. */
  readonly value?: string;
  readonly help: string;
}

/** What a program takes. */
export interface Syntax {
  readonly flags: readonly Flag[];
  readonly commands?: readonly (Syntax & { readonly name: string; readonly summary: string })[];
}

export interface Given<F> {
  readonly flag: F;
  /** `true` or `false` for a switch. */
  readonly value: string;
}

export interface CommandLine<F> {
  readonly given: readonly Given<F>[];
  /** Words that belong to no flag. They are not kept, since one may be half a password. */
  readonly strayWords: number;
}

function unknown(name: string): UsageError {
  return new UsageError(`unknown flag${/^--?[a-z0-9][a-z_-]{0,24}$/i.test(name) ? ` ${name}` : ''} (see --help)`);
}

function nextValue(name: string, words: string[]): string {
  const value = words.shift();
  if (value === undefined) throw new UsageError(`${name} needs a value (see --help)`);
  return value;
}

function splitAtEquals(word: string): [name: string, value?: string] {
  const at = word.indexOf('=');
  return at < 0 ? [word] : [word.slice(0, at), word.slice(at + 1)];
}

function findLong<F extends Flag>(name: string, flags: readonly F[]): F {
  const exact = flags.find(({ names }) => names.includes(name));
  const [flag, ...others] = exact ? [exact] : flags.filter(({ names }) => names.some((each) => each.startsWith(name)));
  if (!flag) throw unknown(name);
  if (others.length > 0) throw new UsageError(`${name} is short for several flags: write it out (see --help)`);
  return flag;
}

/** Takes `-uv`, `-p8388`, `--acl=file`, and any beginning of a long name that only one flag has. */
export function readGetopt<F extends Flag>(args: readonly string[], flags: readonly F[]): CommandLine<F> {
  const words = [...args];
  const given: Given<F>[] = [];
  let strayWords = 0;
  for (let word = words.shift(); word !== undefined && word !== '--'; word = words.shift()) {
    if (word.startsWith('--')) {
      const [name, value] = splitAtEquals(word);
      const flag = findLong(name, flags);
      if (!flag.value && value !== undefined) throw new UsageError(`${name} takes no value`);
      given.push({ flag, value: flag.value ? (value ?? nextValue(name, words)) : 'true' });
    } else if (/^-./s.test(word)) {
      for (let at = 1; at < word.length; at++) {
        const name = `-${word[at]}`;
        const flag = flags.find(({ names }) => names.includes(name));
        if (!flag) throw unknown(name);
        given.push({ flag, value: flag.value ? word.slice(at + 1) || nextValue(name, words) : 'true' });
        if (flag.value) break;
      }
    } else strayWords++;
  }
  return { given, strayWords: strayWords + words.length };
}

function goBoolean(name: string, text = 'true'): string {
  if (!/^(1|t|true|0|f|false)$/i.test(text)) throw new UsageError(`${name} is true or false`);
  return String(/^[1t]/i.test(text));
}

/** Takes one dash or two, and `-name=value`. The first word that is no flag ends the flags. */
export function readGoFlags<F extends Flag>(args: readonly string[], flags: readonly F[]): CommandLine<F> {
  const words = [...args];
  const given: Given<F>[] = [];
  while (/^-./s.test(words[0] ?? '')) {
    const word = words.shift() as string;
    if (word === '--') break;
    const [name, value] = splitAtEquals(word.replace(/^--/, '-'));
    const flag = flags.find(({ names }) => names.includes(name));
    if (!flag) throw unknown(name);
    given.push({ flag, value: flag.value ? (value ?? nextValue(name, words)) : goBoolean(name, value) });
  }
  return { given, strayWords: words.length };
}

export function strayNote({ strayWords }: CommandLine<unknown>): string[] {
  if (strayWords === 0) return [];
  return [`words that belong to no flag are ignored (${strayWords}): put a value that holds spaces in quotes`];
}

export function formatFlags(flags: readonly Flag[]): string {
  const rows = flags.map(
    ({ names, value, help }) => [`${names.join(', ')}${value ? ` <${value}>` : ''}`, help] as const,
  );
  const width = Math.max(...rows.map(([term]) => term.length));
  return `Options:\n${rows.map(([term, help]) => `  ${term.padEnd(width)}  ${help}`).join('\n')}`;
}
