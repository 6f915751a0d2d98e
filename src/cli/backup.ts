import { createReadStream, statSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import type { Command } from 'commander';
import { codeOf, messageOf, UsageError } from '../base/errors.ts';
import { replacePrivately } from '../base/files.ts';
import { examples } from './help.ts';
import { acceptData, type DataFlags, withOperator } from './operator.ts';
import { acceptPassphrase, askPassphrase, givenPassphrase, type PassphraseFlags } from './passphrase.ts';

interface BackupFlags extends DataFlags, PassphraseFlags {
  encrypt?: boolean;
  replace?: boolean;
}

const loadBackup = () => import('../operator/moving/backup.ts');

/** Even `--replace` overwrites only a backup: a slip of the hand could name the store itself. */
async function checkTarget(file: string, replace = false): Promise<void> {
  if (file === '') throw new UsageError('name a file for the backup');
  if (file === '-') {
    if (process.stdout.isTTY) throw new UsageError('a backup is not text: name a file, or pipe it to a command');
    return;
  }
  const stats = statSync(file, { throwIfNoEntry: false });
  if (!stats) return;
  const { isBackup } = await loadBackup();
  if (!stats.isFile() || !isBackup(await buffer(createReadStream(file, { end: 63 })))) {
    throw new UsageError(`${file} exists and is not a backup: give the name of a new file`);
  }
  if (!replace) throw new UsageError(`${file} exists: give another name, or --replace`);
}

async function backup(file: string, flags: BackupFlags): Promise<void> {
  await checkTarget(file, flags.replace);
  const { makeBackup } = await loadBackup();
  let passphrase = await givenPassphrase(flags);
  const bytes = await withOperator(flags, async ({ store }) => {
    if (flags.encrypt) passphrase ??= await askPassphrase('Passphrase: ', 'Once more: ');
    return makeBackup(store, passphrase);
  });
  if (file === '-') return void process.stdout.write(bytes);
  await replacePrivately(file, bytes).catch((error) => {
    throw new Error(`cannot write ${file} (${codeOf(error) ?? messageOf(error)})`);
  });
  const note = passphrase === undefined ? 'It is not encrypted, and holds every key' : 'It is encrypted';
  process.stdout.write(`Wrote ${file}. ${note}.\n`);
}

export function addBackup(program: Command): void {
  const command = program
    .command('backup')
    .description("write a server's keys, usage, invites and settings to one file, even while it runs")
    .argument('<file>', 'where to write it, or - for standard output')
    .option('--encrypt', 'ask for a passphrase, and encrypt with it');
  acceptData(acceptPassphrase(command, 'encrypt'))
    .option('--replace', 'overwrite an earlier backup of that name')
    .addHelpText('after', examples('winnow backup server.backup --encrypt'))
    .action(backup);
}
