import { type Command, Option } from 'commander';
import { UsageError } from '../base/errors.ts';
import { checkLogOptions, openLog } from '../base/logger.ts';
import { escapeControls } from '../base/terminal.ts';
import { formatAddress, parseAddress, parseHost } from '../net/address.ts';
import { ipFamily } from '../net/ip.ts';
import type { Step } from '../routing/steering.ts';
import { acceptAllows } from './allows.ts';
import { examples } from './help.ts';
import { flag } from './input.ts';
import { asOption, type ReadingFlags, readingOf } from './reading.ts';

const QUESTION_FLAGS = ['network', 'inbound', 'key', 'source'] as const;

interface CheckFlags extends ReadingFlags {
  json?: boolean;
  explain?: string;
  network?: 'tcp' | 'udp';
  inbound?: string;
  key?: string;
  source?: string;
}

function parseSource(text: string): string {
  const host = parseHost(text);
  if (ipFamily(host) === 0) throw new UsageError("give the client's IP address");
  return host;
}

function print(lines: string[]): void {
  process.stdout.write(lines.map((line) => `${escapeControls(line)}\n`).join(''));
}

function* describe(step: Step, isUdp: boolean, indent = '', role = ''): Generator<string> {
  const facts = [
    step.type === step.name ? '' : step.type,
    step.server,
    step.shape,
    step.datagramShape && `UDP ${step.datagramShape}`,
    isUdp && !step.carriesUdp ? 'carries no UDP' : '',
  ];
  const detail = facts.filter(Boolean).join(', ');
  yield `${indent}${role}${step.name}${detail && ` (${detail})`}`;
  for (const member of step.members ?? []) yield* describe(member, isUdp, `${indent}  `, '- ');
  if (step.via) yield* describe(step.via, isUdp, `${indent}  `, 'via ');
}

async function check(given: string, flags: CheckFlags): Promise<void> {
  const target = flag('--explain', flags.explain, parseAddress);
  const source = flag('--source', flags.source, parseSource);
  const stray = QUESTION_FLAGS.find((name) => flags[name] !== undefined);
  if (stray && !target) throw new UsageError(`--${stray} goes with --explain`);

  const [{ loadConfig }, { openSource }, { formatConfig }, { formatPlace }, { checkConfig, explain }] =
    await Promise.all([
      import('../config/load.ts'),
      import('../config/source.ts'),
      import('../config/variables.ts'),
      import('../config/read/tree.ts'),
      import('../engine/check.ts'),
    ]);
  const log = openLog({ level: 'warn' });
  const input = openSource(given, await readingOf(flags));
  const { config, warnings, locating, placeOf, readAs } = await loadConfig(input);
  if (readAs && (flags.json || target)) process.stderr.write(`read as the config of ${readAs}\n`);
  for (const note of warnings) log.warn('mind the config', { note });
  await locating(async () => checkLogOptions(config.log));

  if (!target) {
    await locating(async () => checkConfig(config, log));
    if (!config.manager && Object.keys({ ...config.inbounds, ...config.sites }).length === 0)
      log.warn('there is nothing to run: add an inbound');
    return print(
      flags.json ? formatConfig(config).split('\n') : [`${input.name} is valid${readAs ? `: ${readAs}` : ''}`],
    );
  }

  const { network = 'tcp', inbound, key } = flags;
  const answer = await locating(async () => explain(config, { target, network, inbound, key, source }, log));
  const { rule, path, isRefused: refused, isScripted: scripted, doubt } = answer;
  const place = rule === undefined ? undefined : formatPlace(placeOf(['rules', rule]));
  const [asked, dialled] = [formatAddress(target), formatAddress(answer.target)];
  if (flags.json) return print([JSON.stringify({ rule, place, target: dialled, path, refused, scripted, doubt })]);
  const [first, ...rest] = describe(path, network === 'udp');
  print([
    `target: ${asked} over ${network}${dialled === asked ? '' : `, rewritten to ${dialled}`}`,
    `rule:   ${rule === undefined ? `none matches${scripted ? '' : ', so the default applies'}` : `rules[${rule}] at ${place}`}`,
    `path:   ${first}`,
    ...rest.map((line) => `        ${line}`),
    ...(scripted ? ['note:   a script chose this path'] : []),
    ...(doubt ? [`note:   ${doubt}`] : []),
    ...(refused ? ['note:   the inbound refuses this private target, since it does not have allowPrivate'] : []),
  ]);
}

export function addCheck(program: Command): void {
  acceptAllows(program.command('check'))
    .description('validate a config without listening or fetching')
    .argument('<config>', "winnow's or another tool's config, a folder of fragments, or - for standard input")
    .addOption(asOption())
    .option('--json', 'print the config as one JSON value that run accepts, secrets included')
    .option('--explain <host:port>', 'print which rule wins for this target, and the path taken')
    .addOption(new Option('--network <network>', 'with --explain (default: tcp)').choices(['tcp', 'udp']))
    .option('--inbound <name>', 'with --explain: where the client connects (default: the first)')
    .option('--key <id>', "with --explain: the client's key or user name")
    .option('--source <address>', "with --explain: the client's IP address (default: 127.0.0.1)")
    .addHelpText('after', examples('winnow check client.yaml', 'winnow check client.yaml --explain example.com:443'))
    .action(check);
}
