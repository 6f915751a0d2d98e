import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { readWhole, whyUnreadable } from '../base/files.ts';
import { escapeControls } from '../base/terminal.ts';
import type { Backup } from '../operator/moving/backup.ts';
import { examples } from './help.ts';
import { flag } from './input.ts';
import { acceptData, type DataFlags, openIdleStore } from './operator.ts';
import { acceptPassphrase, askPassphrase, givenPassphrase, type PassphraseFlags } from './passphrase.ts';

interface RestoreFlags extends DataFlags, PassphraseFlags {
  host?: string;
  replace?: boolean;
}

async function readContents(file: string, flags: PassphraseFlags): Promise<Backup> {
  if (file === '-' && flags.passphraseFile === '-') {
    throw new UsageError('the backup and its passphrase cannot both come from standard input');
  }
  const { MAX_BACKUP_BYTES, needsPassphrase, readBackup } = await import('../operator/moving/backup.ts');
  const bytes = await readWhole(file, MAX_BACKUP_BYTES).catch((error) => {
    throw new UsageError(`cannot read the backup: ${whyUnreadable(error)}`);
  });
  if (!bytes) throw new UsageError('this is not a backup of winnow: it is too large');
  let passphrase = await givenPassphrase(flags);
  if (needsPassphrase(bytes)) passphrase ??= await askPassphrase('Passphrase: ');
  return readBackup(bytes, passphrase);
}

async function restore(file: string, flags: RestoreFlags): Promise<void> {
  const [{ parseLinkHost }, { holdsServer, restoreInto }] = await Promise.all([
    import('./server-address.ts'),
    import('../operator/moving/restore.ts'),
  ]);
  const newHost = flag('--host', flags.host, parseLinkHost);
  const contents = await readContents(file, flags);
  const { store, place, flag: chosenBy } = await openIdleStore(flags);
  try {
    if (!flags.replace && (await holdsServer(store))) {
      throw new UsageError(
        `${place} holds a server already: give another ${chosenBy}, or --replace, which ends its keys`,
      );
    }
    await restoreInto(store, contents, newHost);
  } finally {
    await store.close();
  }
  const { keys, settings } = contents;
  const host = newHost ?? settings.host;
  const lines = [
    `Restored ${keys.length} ${keys.length === 1 ? 'key' : 'keys'} into ${place}.`,
    ...(host === undefined ? [] : [`Links will name ${host}.`]),
    chosenBy === '--data' ? 'Start the server with "winnow serve".' : 'Start each node with "winnow serve --database".',
  ];
  process.stdout.write(`${escapeControls(lines.join(' '))}\n`);
}

export function addRestore(program: Command): void {
  const command = program
    .command('restore')
    .description('make a server from a backup')
    .argument('<file>', 'the backup, or - for standard input')
    .option('--host <host>', 'the host to write into links from now on (default: the one in the backup)');
  acceptData(acceptPassphrase(command, 'decrypt'))
    .option('--replace', 'discard the server that --data or --database holds')
    .addHelpText('after', examples('winnow restore server.backup --host new.example.com'))
    .action(restore);
}
