// The passphrase of a backup. It has no flag of its own, since other users of a machine can see a command line.
import { createInterface } from 'node:readline';
import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { readSecretFile } from './input.ts';

export interface PassphraseFlags {
  passphraseFile?: string;
}

export function acceptPassphrase(command: Command, verb: string): Command {
  const description = `${verb} with the passphrase in a file, or on standard input for -; also read from WINNOW_PASSPHRASE`;
  return command.option('--passphrase-file <file>', description);
}

export async function givenPassphrase({ passphraseFile }: PassphraseFlags): Promise<string | undefined> {
  return passphraseFile === undefined ? process.env.WINNOW_PASSPHRASE : readSecretFile(passphraseFile, 'passphrase');
}

/** Asks each question at the terminal, without echo. The answers have to agree. */
export async function askPassphrase(...questions: string[]): Promise<string> {
  if (!process.stdin.isTTY) {
    throw new UsageError('a passphrase is needed: give it in --passphrase-file or in WINNOW_PASSPHRASE');
  }
  const terminal = createInterface({ input: process.stdin, terminal: true, historySize: 0 });
  const lines = terminal[Symbol.asyncIterator]();
  const answers: string[] = [];
  try {
    for (const question of questions) {
      process.stderr.write(question);
      const { done, value } = await lines.next();
      process.stderr.write('\n');
      if (done) throw new UsageError('no passphrase was given');
      answers.push(value);
    }
  } finally {
    terminal.close();
  }
  if (new Set(answers).size > 1) throw new UsageError('the two passphrases differ');
  return answers[0] ?? '';
}
