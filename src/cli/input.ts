// What users hand to a command: flags, and secrets that may come from a file or the environment instead.
import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { readWhole, whyUnreadable } from '../base/files.ts';
import { decodeText } from '../base/text.ts';

const MAX_INPUT_BYTES = 64 * 1024;

/** Runs `parse`, and says in its UsageError where the value came from. */
export function from<T>(source: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw error instanceof UsageError ? new UsageError(`${source}: ${error.message}`) : error;
  }
}

/** Parses a flag that may be absent. */
export function flag<T>(name: string, text: string | undefined, parse: (text: string) => T): T | undefined {
  return text === undefined ? undefined : from(name, () => parse(text));
}

/** Reads a small text file, or standard input for `-`. Errors name `label`: a mistaken `path` may be the secret. */
export async function readInput(path: string, label: string): Promise<string> {
  const source = path === '-' ? 'standard input' : label;
  const bytes = await readWhole(path, MAX_INPUT_BYTES).catch((error) => {
    throw new UsageError(`cannot read ${source}: ${whyUnreadable(error)}`);
  });
  if (!bytes) throw new UsageError(`cannot read ${source}: it holds more than 64 KiB`);
  return decodeText(bytes, source);
}

/** Returns nothing for any other text. The parser's own message would quote it, secrets included. */
export function parseJsonObject(text: string): Record<string, unknown> | undefined {
  try {
    const json = JSON.parse(text);
    return typeof json === 'object' && json !== null && !Array.isArray(json) ? json : undefined;
  } catch {
    return undefined;
  }
}

export interface PasswordFlags {
  password?: string;
  passwordFile?: string;
}

export function acceptPassword(command: Command, description: string): Command {
  return command
    .option('--password <password>', `${description}; also read from WINNOW_PASSWORD`)
    .option('--password-file <file>', 'read the password from a file, or from standard input for -');
}

export async function readPassword({ password, passwordFile }: PasswordFlags): Promise<string | undefined> {
  if (passwordFile === undefined) return password ?? process.env.WINNOW_PASSWORD;
  if (password !== undefined) throw new UsageError('give --password or --password-file, not both');
  return readSecretFile(passwordFile, 'password');
}

/** The one line of the file given as `--password-file`, or as the like for another `name`. */
export async function readSecretFile(path: string, name: string): Promise<string> {
  const text = await readInput(path, `the file given as --${name}-file`);
  const [line = '', ...more] = text.split('\n').filter((each) => each.trim() !== '');
  if (more.length > 0) throw new UsageError(`--${name}-file: it holds several lines; keep the ${name} alone`);
  return line.trim();
}

export interface LinkFlags {
  linkFile?: string;
}

export function acceptLink(command: Command, kind = 'an ss:// link'): Command {
  return command
    .argument('[link]', `${kind}, or - to read it from standard input; also read from WINNOW_LINK`)
    .option('--link-file <file>', 'read the link from a file');
}

export async function readLink(argument: string | undefined, { linkFile }: LinkFlags): Promise<string> {
  if (argument !== undefined && linkFile !== undefined) throw new UsageError('give a link or --link-file, not both');
  const path = argument === '-' ? argument : linkFile;
  if (path !== undefined) return readInput(path, 'the file given as --link-file');
  const link = argument ?? process.env.WINNOW_LINK;
  if (link === undefined) throw new UsageError('no link: give one in quotes, in --link-file or in WINNOW_LINK');
  return link;
}
