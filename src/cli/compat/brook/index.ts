// brook: the flags become a native config, which runs like any other.
import { writeFileSync } from 'node:fs';
import { messageOf, UsageError } from '../../../base/errors.ts';
import { escapeControls } from '../../../base/terminal.ts';
import type { Dialect } from '../../../config/dialects/dialect.ts';
import { Translation } from '../../../config/dialects/translation.ts';
import { formatBrookLink, LINK_SWITCHES, LINK_TEXTS } from '../../../protocols/brook/link.ts';
import { examples } from '../../help.ts';
import { readInput } from '../../input.ts';
import { runSource } from '../../run.ts';
import { printVersion } from '../../version.ts';
import type { Syntax } from '../flags.ts';
import { withoutFile } from '../without-file.ts';
import { type BrookCommand, COMMANDS } from './commands.ts';
import { Draft } from './draft.ts';
import { asWritten, describeFlags, flag, Given, GLOBAL_FLAGS, HELP } from './flags.ts';

const LINK = {
  summary: 'print a brook:// link',
  example: '-s wss://example.com:443 -p PASSWORD --name Home',
  flags: [
    flag('server s', 'server', 'host:port, or a ws://, wss://, quic:// or socks5:// URL with its port'),
    flag('password p', 'password', 'the password'),
    flag('username u', 'name', 'the user name, for socks5://'),
    flag('name', 'name', 'the name that apps show'),
    flag('udpovertcp', '', 'send UDP inside TCP'),
    flag('udpoverstream', '', 'send UDP inside QUIC streams'),
    flag('address', 'host:port', "what to dial in place of the URL's host"),
    flag('insecure', '', 'accept any certificate'),
    flag('withoutBrookProtocol', '', 'no encryption of its own'),
    flag('ca', 'file', 'the certificates to trust, in PEM'),
    flag('tlsfingerprint', 'name', "chrome for Brook's clients, chrome-like for winnow's"),
    flag('fragment', 'min:max:min:max', 'split the ClientHello: lengths, then delays in milliseconds'),
    flag('clientHKDFInfo', 'text', "goes into the client's keys"),
    flag('serverHKDFInfo', 'text', "goes into the server's keys"),
    flag('token', 'hex', "a user's token, for Brook's apps: winnow cannot connect with one"),
  ],
};

const ALL: Record<string, typeof LINK | BrookCommand> = { ...COMMANDS, link: LINK };

export const brookSyntax = (): Syntax => ({
  flags: asWritten(GLOBAL_FLAGS),
  commands: Object.entries(ALL).map(([name, { summary, flags }]) => ({
    name,
    summary,
    flags: asWritten([...flags, HELP]),
  })),
});

async function printLink(given: Given): Promise<void> {
  const ca = given.text('ca');
  const link = formatBrookLink({
    server: given.required('server'),
    ...Object.fromEntries(LINK_TEXTS.map((key) => [key, given.text(key)])),
    ...Object.fromEntries(LINK_SWITCHES.map((key) => [key, given.isOn(key)])),
    ca: ca && (await readInput(ca, 'the file of --ca')),
  });
  for (const note of given.notes) process.stderr.write(`winnow: ${escapeControls(note)}\n`);
  process.stdout.write(`${link}\n`);
}

function printHelp(usage: string, name: string | undefined): void {
  const command = name === undefined ? undefined : ALL[name];
  const [first = ''] = usage.split(' [options]');
  const list = Object.entries(ALL).map(([each, { summary }]) => `  ${each.padEnd(18)}  ${summary}`);
  const parts = command
    ? [`${first} [global options] ${name} [options]`, command.summary, describeFlags([...command.flags, HELP])]
    : [`${first} [options] <command> [its options]`, `Commands:\n${list.join('\n')}`, describeFlags(GLOBAL_FLAGS)];
  const example = command ? `${name} ${command.example}` : 'server --help';
  process.stdout.write(`${parts.join('\n\n')}\n${examples(`winnow brook ${example}`)}\n`);
}

/** `name` is absent without a command. */
export function readCommandLine(args: readonly string[]): { given: Given; name: string | undefined } {
  const given = new Given();
  const words = given.read(args, GLOBAL_FLAGS);
  const isHelp = words[0] === 'help' || words[0] === 'h';
  const [name, rest] = isHelp ? [words[1], ['--help']] : [words[0], words.slice(1)];
  if (name !== undefined && !Object.hasOwn(ALL, name)) {
    const known = /^[a-z0-9]{1,16}(client|server)$|^(pac|test(socks5|brook)|ipcountry)$/.test(name);
    throw new UsageError(`winnow does not have Brook's command${known ? ` ${name}` : ' of that name'} (see --help)`);
  }
  given.read(rest, [...(ALL[name ?? '']?.flags ?? []), HELP], true);
  return { given, name };
}

export function dialectFor(command: BrookCommand, given: Given): Dialect {
  return {
    name: 'Brook',
    detects: () => false,
    async translate(tree) {
      const translation = new Translation(tree);
      const draft = new Draft(given, translation);
      command.describe(draft);
      draft.finish();
      for (const note of new Set(given.notes)) translation.warn([], note);
      return translation;
    },
  };
}

function writePid(file: string | undefined): void {
  try {
    if (file) writeFileSync(file, String(process.pid));
  } catch (error) {
    throw new Error(`cannot write the pid file: ${messageOf(error)}`);
  }
}

export async function runBrook(args: string[], usage: string): Promise<void> {
  const { given, name } = readCommandLine(args);
  if (given.isOn('version')) return printVersion();
  if (name === undefined || given.isOn('help')) return printHelp(usage, name);
  const command = COMMANDS[name];
  if (!command) return printLink(given);
  await runSource(withoutFile({ dialect: dialectFor(command, given) }), {
    state: command.hasState ? 'by listeners' : 'none',
    started: () => writePid(given.text('pid')),
  });
}
