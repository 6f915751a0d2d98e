import { type CommandEntry, type FlagEntry, flatten } from '../../src/cli/catalog.ts';
import { code, linkTo, NOTICE, page, sentence, table } from './markdown.ts';

/** Where the manual explains each command. */
const PAGES: Record<string, string> = {
  serve: 'serve.md',
  connect: 'cli.md#winnow-connect',
  disconnect: 'tun.md#the-kill-switch',
  run: 'cli.md#winnow-run',
  check: 'cli.md#winnow-check',
  init: 'cli.md#winnow-init',
  deploy: 'deploy.md',
  link: 'cli.md#winnow-link',
  key: 'keys.md',
  invite: 'invites.md#winnow-invite',
  redeem: 'invites.md#winnow-redeem',
  block: 'keys.md#blocking-targets',
  node: 'nodes.md#winnow-node',
  import: 'from-outline.md#taking-over-a-server',
  bundle: 'bundles.md',
  backup: 'moving.md#winnow-backup',
  restore: 'moving.md#winnow-restore',
  ca: 'interception.md#the-authority',
  rules: 'firewall.md',
  audit: 'audit.md',
  doctor: 'doctor.md',
  shape: 'shaping.md#making-a-profile',
  script: 'scripts.md#trying-a-script',
  completion: 'cli.md#completion',
  brook: 'brook.md#command-line',
};

function manualOf({ name }: CommandEntry): string {
  const place = name.includes('ss-') ? 'drop-in.md' : PAGES[name];
  if (!place) throw new Error(`name the page that explains "winnow ${name}" in ${import.meta.url}`);
  return `[${place.split('#')[0]}](${place})`;
}

const ownFlags = ({ flags }: CommandEntry): FlagEntry[] => flags.filter(({ names }) => !names.includes('--help'));

function rowOf(term: string, { help, choices }: Pick<FlagEntry, 'help' | 'choices'>, isRequired = false): string[] {
  const [, before = help, usual = '', after = ''] = /^(.*) \(default: (.*)\)(.*)$/.exec(help) ?? [];
  const meaning = `${sentence(before + after)}${choices ? ` One of ${choices.map(code).join(', ')}.` : ''}`;
  return [code(term), meaning, isRequired ? 'Required' : usual];
}

function sectionOf(command: CommandEntry): string[] {
  const { path, summary, commands, examples } = command;
  const flags = ownFlags(command);
  const named = command.arguments.map((each) => {
    const name = `${each.name}${each.isRepeated ? '...' : ''}`;
    return { ...each, term: each.isRequired ? `<${name}>` : `[${name}]` };
  });
  const usage = [path, flags.length > 0 && '[flags]', commands.length > 0 && '<command>', ...named.map((a) => a.term)];
  const rows = [
    ...named.filter(({ help }) => help).map((each) => rowOf(each.term, each)),
    ...flags.map((flag) =>
      rowOf(flag.names.join(', ') + (flag.value ? ` <${flag.value}>` : ''), flag, flag.isRequired),
    ),
  ];
  return [
    `${'#'.repeat(path.split(' ').length)} ${path}`,
    `${code(usage.filter(Boolean).join(' '))}: ${sentence(summary)}`,
    table(['Takes', 'Meaning', 'Default'], rows),
    examples.length > 0 && commands.length === 0 ? `\`\`\`sh\n${examples.join('\n')}\n\`\`\`` : '',
  ];
}

export function cliReference(root: CommandEntry): string {
  const index = root.commands.map((each) => [
    linkTo(each.path, code(each.path)),
    sentence(each.summary),
    manualOf(each),
  ]);
  return page(
    '# Commands and flags',
    NOTICE,
    'Every command also takes `--help`. `winnow --version` prints the version and the data path in use.\n' +
      '[Command line](cli.md) covers installing, secrets, exit status and signals.',
    table(['Command', 'Does', 'Explained in'], index),
    ...root.commands.flatMap(flatten).flatMap(sectionOf),
  );
}
