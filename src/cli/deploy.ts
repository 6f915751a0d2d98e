import { realpathSync } from 'node:fs';
import { resolve } from 'node:path';
import { createInterface } from 'node:readline';
import type { Command } from 'commander';
import { UsageError } from '../base/errors.ts';
import { openLog } from '../base/logger.ts';
import { parseHost } from '../net/address.ts';
import type { Plan, Steps } from '../operator/deploy/deploy.ts';
import type { Profile } from '../operator/deploy/profile.ts';
import type { Ask } from '../operator/deploy/questions.ts';
import type { System } from '../operator/deploy/system.ts';
import type { Tree } from '../operator/deploy/tree.ts';
import { examples } from './help.ts';
import { readInput } from './input.ts';
import { printTable } from './table.ts';

interface DeployFlags {
  profile?: string;
  root?: string;
  yes?: boolean;
}

/** `ask` is absent if there is no terminal, or nothing is to be asked. */
async function withTerminal(flags: DeployFlags, work: (ask?: Ask) => Promise<void>): Promise<void> {
  if (flags.yes || flags.profile !== undefined || !process.stdin.isTTY) return work();
  const terminal = createInterface({ input: process.stdin, terminal: false });
  const lines = terminal[Symbol.asyncIterator]();
  await work(async (text) => {
    process.stderr.write(text);
    const { done, value } = await lines.next();
    if (done) throw new UsageError('no answer was given, so nothing has changed');
    return value;
  }).finally(() => terminal.close());
}

async function confirm(ask: Ask, question: string): Promise<void> {
  const { askWhether } = await import('../operator/deploy/questions.ts');
  if (!(await askWhether(ask, question, false))) throw new Error('nothing has changed');
}

function isSystemRoot(path: string): boolean {
  try {
    return realpathSync(resolve(path)) === '/';
  } catch {
    return false;
  }
}

async function openTree({ root }: DeployFlags): Promise<Tree> {
  if (root === '' || (root !== undefined && isSystemRoot(root))) {
    throw new UsageError('--root takes a folder other than /: leave it out to set up this host');
  }
  if (root === undefined && process.getuid?.() !== 0) throw new UsageError('this needs root: use sudo, or --root');
  return new (await import('../operator/deploy/tree.ts')).Tree(root ?? '/');
}

async function systemFor({ root }: DeployFlags, bind?: string): Promise<System | undefined> {
  if (root !== undefined) return undefined;
  return (await import('../operator/deploy/this-system.ts')).thisSystem(bind && parseHost(bind));
}

async function chooseProfile(tree: Tree, { profile }: DeployFlags, ask?: Ask): Promise<Profile> {
  const { parseProfile, profileSchema } = await import('../operator/deploy/profile.ts');
  if (profile !== undefined) return parseProfile(await readInput(profile, profile), profile);
  const last = tree.readJson((await import('../operator/deploy/draft.ts')).LAST_PROFILE, profileSchema);
  if (ask) {
    const { askProfile } = await import('../operator/deploy/questions.ts');
    const { guessHost } = await import('./server-address.ts');
    return askProfile(ask, last ?? { host: guessHost('::', openLog({ level: 'error' })) });
  }
  if (last) return last;
  throw new UsageError('give --profile a file, which needs no more than the line "host: proxy.example.com"');
}

function printSteps(tree: Tree, { changes, commands }: Steps, fetches: readonly string[] = []): void {
  const rows = [
    ...fetches.map((name) => ['mirror', name]),
    ...changes.map(({ action, path }) => [action, tree.at(path) + (action === 'leave' ? ' (edited since)' : '')]),
    ...commands.map((command) => ['run', command.join(' ')]),
  ];
  printTable([], rows.length > 0 ? rows : [['nothing to change']]);
}

function printPorts({ openings }: Plan): void {
  const rows = [...openings].map(([name, list]) => [name, list.map((at) => `${at.port}/${at.network}`).join(' ')]);
  process.stdout.write('\n');
  printTable(['SERVES', 'PORTS'], rows);
}

function deploy(flags: DeployFlags, applies: boolean): Promise<void> {
  return withTerminal(flags, async (ask) => {
    const tree = await openTree(flags);
    const profile = await chooseProfile(tree, flags, ask);
    const [{ planDeployment }, { OFFLINE_PAGE }, { thisProgram }] = await Promise.all([
      import('../operator/deploy/deploy.ts'),
      import('../operator/deploy/draft.ts'),
      import('../operator/deploy/program.ts'),
    ]);
    const plan = await planDeployment(tree, profile, thisProgram(), await systemFor(flags, profile.bind));
    if (!applies || ask) {
      printSteps(tree, plan, plan.fetches);
      printPorts(plan);
    }
    if (!applies) return printTable([], [['A new port that the profile does not name is drawn again by apply.']]);
    if (ask && plan.changes.length > 0) await confirm(ask, 'Make these changes?');
    const done = await plan.apply(openLog());
    if (!ask) {
      printSteps(tree, done);
      printPorts(plan);
    }
    const { url, password, certSha256 } = plan.gateway;
    process.stdout.write('\n');
    printTable(
      [],
      [
        ['Gateway:', url],
        ['Password:', `${password} (with any user name)`],
        ...(certSha256 ? [['Certificate:', `self-signed, SHA-256 ${certSha256}`]] : []),
        ['Offline copy:', tree.at(OFFLINE_PAGE)],
      ],
    );
  });
}

function remove(flags: DeployFlags & { plan?: boolean }): Promise<void> {
  return withTerminal(flags, async (ask) => {
    const tree = await openTree(flags);
    const { planRemoval } = await import('../operator/deploy/deploy.ts');
    const removal = await planRemoval(tree, await systemFor(flags));
    printSteps(tree, removal);
    if (flags.plan) return;
    if (ask && !tree.isNew) await confirm(ask, 'Remove all this? Every link will stop working for good.');
    await removal.apply();
  });
}

export function addDeploy(program: Command): void {
  const parent = program
    .command('deploy')
    .description('set up this Debian or Ubuntu host: roles, a gateway site, a service and a firewall')
    .addHelpText('after', examples('winnow deploy apply', 'winnow deploy plan --profile host.yaml'));
  const add = (name: string, description: string, example: string): Command =>
    parent
      .command(name)
      .description(description)
      .option('--root <folder>', 'work in this folder in place of /, and run no system command')
      .option('--yes', 'ask nothing')
      .addHelpText('after', examples(`winnow deploy ${name} ${example}`));
  const profile = ['--profile <file>', 'what to deploy (default: ask on a terminal, or else as last time)'] as const;
  add('plan', 'show what apply would change', '--profile host.yaml')
    .option(...profile)
    .action((flags) => deploy(flags, false));
  add('apply', 'make the changes', '--profile host.yaml --root ./trial')
    .option(...profile)
    .action((flags) => deploy(flags, true));
  add('remove', 'undo all that apply did, secrets included', '--plan')
    .option('--plan', 'only show what would be removed')
    .action(remove);
}
