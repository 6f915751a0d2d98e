import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import type { KeyView } from '../operator/keys.ts';
import type { Key } from '../operator/model.ts';
import type { Operator } from '../operator/operator.ts';
import { examples } from './help.ts';
import { acceptPassword, type PasswordFlags, readPassword } from './input.ts';
import {
  acceptTerms,
  describeLimit,
  describeSize,
  describeTime,
  readTermChanges,
  readTerms,
  type TermFlags,
} from './key-terms.ts';
import { acceptData, type DataFlags, withOperator } from './operator.ts';
import { printJson, printTable } from './table.ts';

interface KeyFlags extends DataFlags {
  json?: boolean;
}

type Actions = Partial<Record<'disable' | 'enable' | 'rotate' | 'resetUsage', boolean>>;

const loadKeys = () => import('../operator/keys.ts');

/** By its id, or else by a name that only one key has. */
async function find({ store }: Operator, word: string): Promise<Key> {
  const key = await store.key(word);
  if (key) return key;
  const named = word === '' ? [] : (await store.keys({ search: word })).keys.filter(({ name }) => name === word);
  if (named.length > 1) throw new UsageError(`${named.length} keys are named "${word}": give the id of one`);
  if (!named[0]) throw new UsageError(`no key has the id or the name "${word}": see "winnow key list"`);
  return named[0];
}

async function printKey(operator: Operator, key: Key, { json }: KeyFlags): Promise<void> {
  const [view] = (await (await loadKeys()).viewKeys(operator, [key])) as [KeyView];
  if (json) return printJson(view);
  const fields = {
    id: view.id,
    name: view.name,
    state: view.state,
    cipher: view.method,
    port: view.port,
    used: describeSize(view.used),
    limit: view.limit && describeLimit(view.limit),
    speed: view.speed,
    addresses: view.addresses,
    shape: view.shape,
    expires: view.expiresAt !== undefined && describeTime(view.expiresAt),
    link: view.accessUrl,
    'dynamic key': view.dynamicUrl,
    SIP008: view.sip008Url,
    'every way': view.everyWayUrl,
    ...view.links,
  };
  printTable(
    [],
    Object.entries(fields).flatMap(([label, value]) => (value ? [[label, value]] : [])),
  );
  if (process.stdout.isTTY)
    process.stdout.write(`\n${(await import('./qr.ts')).drawQr(view.dynamicUrl ?? view.accessUrl) ?? ''}`);
}

async function add(
  name: string | undefined,
  flags: KeyFlags & TermFlags & PasswordFlags & { id?: string },
): Promise<void> {
  const wanted = { ...readTerms({ name, ...flags }), id: flags.id, password: await readPassword(flags) };
  await withOperator(flags, async (operator) => {
    // Fails now if no link could be printed.
    await operator.node();
    await printKey(operator, await (await loadKeys()).addKey(operator, wanted), flags);
  });
}

function list(search: string | undefined, flags: KeyFlags): Promise<void> {
  return withOperator(flags, async (operator) => {
    const views = await (await loadKeys()).viewKeys(operator, (await operator.store.keys({ search })).keys);
    if (flags.json) return printJson(views);
    printTable(
      ['ID', 'STATE', 'PORT', 'USED', 'LIMIT', 'EXPIRES', 'NAME'],
      views.map(({ id, state, port, used, limit, expiresAt, name }) => [
        ...[id, state, port, describeSize(used)],
        limit ? describeLimit(limit) : '-',
        expiresAt === undefined ? '-' : describeTime(expiresAt),
        name,
      ]),
    );
  });
}

function show(word: string, flags: KeyFlags): Promise<void> {
  return withOperator(flags, async (operator) => printKey(operator, await find(operator, word), flags));
}

async function set(word: string, flags: KeyFlags & TermFlags & Actions): Promise<void> {
  if (flags.disable && flags.enable) throw new UsageError('give --disable or --enable, not both');
  const change = { ...readTermChanges(flags), disabled: flags.enable ? false : flags.disable };
  const changesTerms = Object.values(change).some((value) => value !== undefined);
  if (!changesTerms && !flags.rotate && !flags.resetUsage) throw new UsageError('say what to change (see --help)');
  const { changeKey, resetUsage, rotateKey } = await loadKeys();
  await withOperator(flags, async (operator) => {
    let key = await find(operator, word);
    if (changesTerms) key = await changeKey(operator, key.id, change);
    if (flags.rotate) key = await rotateKey(operator, key.id);
    if (flags.resetUsage) key = await resetUsage(operator, key.id);
    await printKey(operator, key, flags);
  });
}

function remove(word: string, flags: KeyFlags): Promise<void> {
  return withOperator(flags, async (operator) => {
    const { id } = await find(operator, word);
    await (await loadKeys()).removeKey(operator, id);
    if (flags.json) printJson({ removed: id });
    else printTable([], [['removed', id]]);
  });
}

export function addKeyCommands(program: Command): void {
  const key = program
    .command('key')
    .description("manage a server's keys, whether or not it is running")
    .addHelpText('after', examples('winnow key add Tablet --limit 50GB/month', 'winnow key list'));
  const command = (usage: string, description: string, ...shown: string[]): Command =>
    acceptData(key.command(usage))
      .description(description)
      .option('--json', 'print JSON')
      .addHelpText('after', examples(...shown.map((words) => `winnow key ${words}`)));

  const adder = acceptTerms(
    command('add [name]', 'make a key, and print its link', 'add Tablet --limit 50GB --expires 90d'),
  );
  acceptPassword(adder, 'its password (default: generated)')
    .option('--id <id>', 'its id (default: the next number)')
    .action(add);
  command('list [search]', 'list the keys, or those with this in their name', 'list', 'list --json').action(list);
  command('show <key>', 'show a key and its link, by id or name', 'show 1').action(show);
  acceptTerms(
    command(
      'set <key>',
      'change a key; "none" takes a term away',
      'set 1 --speed 10mbit --limit none',
      'set 1 --rotate',
    ),
  )
    .option('--disable', 'stop serving it')
    .option('--enable', 'serve it again')
    .option('--rotate', 'give it a new password and dynamic key, which ends the old ones')
    .option('--reset-usage', 'start counting its data limit anew')
    .action(set);
  command('rm <key>', 'delete a key with its usage, and end its connections', 'rm 1').action(remove);
}
