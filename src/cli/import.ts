import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { escapeControls } from '../base/terminal.ts';
import type { Contents } from '../operator/store/store.ts';
import { examples } from './help.ts';
import { acceptData, type DataFlags, openIdleStore } from './operator.ts';
import { printJson } from './table.ts';

interface ImportFlags extends DataFlags {
  replace?: boolean;
  json?: boolean;
}

const portsOf = ({ keys }: Contents): number[] =>
  [...new Set(keys.flatMap(({ port }) => port ?? []))].sort((a, b) => a - b);

function printSteps(contents: Contents, total: number, { data }: ImportFlags, flag: string): void {
  const { adminPort, host } = contents.settings;
  const quoted = data && (/^[\w./:@+-]+$/.test(data) ? data : `'${data.replaceAll("'", `'\\''`)}'`);
  const serve = [
    'winnow serve',
    flag === '--database' && '--database URL',
    quoted && `--data ${quoted}`,
    adminPort && `--admin :${adminPort}`,
  ].filter(Boolean);
  const lines = [
    `Took over ${contents.keys.length} of ${total} keys${host ? ` for ${host}` : ''}.`,
    `Ports, for TCP and UDP: ${portsOf(contents).join(', ') || 'none'}`,
    'Stop Outline, which holds those ports, and run:',
    `  ${serve.join(' ')}`,
    ...(adminPort ? ['--admin opens the API to the network, as Outline did, for the Manager.'] : []),
  ];
  process.stdout.write(lines.map((line) => `${escapeControls(line)}\n`).join(''));
}

async function importOutline(source: string, flags: ImportFlags): Promise<void> {
  const [{ readOutlineFiles }, { fromOutline }, { holdsServer }] = await Promise.all([
    import('../operator/moving/outline-files.ts'),
    import('../operator/moving/outline-state.ts'),
    import('../operator/moving/restore.ts'),
  ]);
  const files = await readOutlineFiles(source);
  // Refused while a server runs there, which would keep its old certificate and prefix.
  const { store, place, flag } = await openIdleStore(flags);
  try {
    if (!flags.replace && (await holdsServer(store))) {
      const remedy = `give another ${flag}, or make a "winnow backup" and add --replace, which ends its keys`;
      throw new UsageError(`${place} holds a server already: ${remedy}`);
    }
    const { contents, leftOut, notes } = fromOutline(files, await store.settings());
    const warnings = leftOut.map(({ id, name, reason }) => `key "${id}" (${name || 'no name'}) is left out: ${reason}`);
    for (const line of [...warnings, ...notes]) process.stderr.write(`winnow: ${escapeControls(line)}\n`);
    if (contents.keys.length === 0 && leftOut.length > 0) throw new Error('no key can be served: nothing was imported');
    await store.load(contents);
    const { host, adminPort } = contents.settings;
    if (flags.json)
      printJson({ keys: contents.keys.length, ports: portsOf(contents), host, adminPort, leftOut, notes });
    else printSteps(contents, files.keys.accessKeys.length, flags, flag);
  } finally {
    await store.close();
  }
}

export function addImport(program: Command): void {
  acceptData(program.command('import'))
    .description("take over an Outline server's keys, settings and management API")
    .argument('<folder>', "Outline's install folder, or its persisted-state; it is only read")
    .option('--replace', 'discard the server that --data or --database holds')
    .option('--json', 'print {keys, ports, host, adminPort, leftOut, notes}')
    .addHelpText('after', examples('winnow import /opt/outline', 'winnow import persisted-state --data ./server'))
    .action(importOutline);
}
