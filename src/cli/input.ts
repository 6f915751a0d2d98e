// What users hand to a command: flags, and secrets that may come from a file or the environment instead.
import { createReadStream } from 'node:fs';
import type { Command } from 'commander';
import { codeOf, messageOf, UsageError } from '../base/errors.ts';
import { decodeText } from '../base/text.ts';

const MAX_INPUT_BYTES = 64 * 1024;
const READ_PROBLEMS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EACCES: 'this user may not read it',
  EISDIR: 'it is a folder',
};

/** Runs `parse`, and says in its UsageError where the value came from. */
export function from<T>(source: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw error instanceof UsageError ? new UsageError(`${source}: ${error.message}`) : error;
  }
}

/** Reads a small text file, or standard input for `-`. Errors name `label`: a mistaken `path` may be the secret. */
export async function readInput(path: string, label: string): Promise<string> {
  const source = path === '-' ? 'standard input' : label;
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of path === '-' ? process.stdin : createReadStream(path)) {
      size += chunk.length;
      if (size > MAX_INPUT_BYTES) throw new Error('it holds more than 64 KiB');
      chunks.push(chunk);
    }
  } catch (error) {
    const code = codeOf(error);
    throw new UsageError(`cannot read ${source}: ${code ? (READ_PROBLEMS[code] ?? code) : messageOf(error)}`);
  }
  return decodeText(Buffer.concat(chunks), source);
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
  const text = await readInput(passwordFile, 'the file given as --password-file');
  const [line = '', ...more] = text.split('\n').filter((each) => each.trim() !== '');
  if (more.length > 0) throw new UsageError('--password-file: it holds several lines; keep the password alone');
  return line.trim();
}

export interface LinkFlags {
  linkFile?: string;
}

export function acceptLink(command: Command): Command {
  return command
    .argument('[link]', 'an ss:// link, or - to read it from standard input; also read from WINNOW_LINK')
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
