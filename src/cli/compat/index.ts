// Other programs whose command lines winnow takes, as a command or under a symbolic link of that name.
import { basename } from 'node:path';
import type { Command } from 'commander';
import type { Role } from '../../config/dialects/dialect.ts';
import type { Syntax } from './flags.ts';

interface Imitation {
  readonly summary: string;
  /** `usage` opens the help. */
  run(args: string[], usage: string): Promise<void>;
  syntax(): Promise<Syntax>;
}

const libev = (role: Role, what: string): [string, Imitation] => [
  `ss-${role}`,
  {
    summary: `${what}, with the flags of shadowsocks-libev`,
    run: async (args, usage) => (await import('./libev.ts')).runLibev(role, args, usage),
    syntax: async () => ({ flags: (await import('./libev-flags.ts')).flagsOf(role) }),
  },
];

const IMITATIONS = new Map<string, Imitation>([
  libev('server', 'run a server'),
  libev('local', 'run a SOCKS5 proxy'),
  libev('tunnel', 'forward a port'),
  libev('redir', 'relay what the firewall redirects'),
  libev('manager', 'add and remove ports on request'),
  [
    'brook',
    {
      summary: "run Brook's servers, clients and relays, with its commands and flags",
      run: async (args, usage) => (await import('./brook/index.ts')).runBrook(args, usage),
      syntax: async () => (await import('./brook/index.ts')).brookSyntax(),
    },
  ],
  [
    'outline-ss-server',
    {
      summary: "run a server, with the flags of Outline's",
      run: async (args, usage) => (await import('./outline.ts')).runOutline(args, usage),
      syntax: async () => ({ flags: (await import('./outline.ts')).FLAGS }),
    },
  ],
]);

/** The program that the command line asks for, if it is one of these. Node leaves a link in `argv` unresolved. */
export function findImitation([, script = '', ...args]: readonly string[]): (() => Promise<void>) | undefined {
  const isLink = IMITATIONS.has(basename(script));
  const [name = '', ...words] = isLink ? [basename(script), ...args] : args;
  const imitation = IMITATIONS.get(name);
  const usage = `Usage: ${isLink ? '' : 'winnow '}${name} [options]\n\n${imitation?.summary}`;
  return imitation && (() => imitation.run(words, usage));
}

export const syntaxOf = async (name: string): Promise<Syntax | undefined> => IMITATIONS.get(name)?.syntax();

/** For the list in the help, and for `winnow help NAME`. */
export function addImitations(program: Command): void {
  for (const [name, { summary }] of IMITATIONS) {
    program
      .command(name)
      .description(summary)
      .helpOption(false)
      .addHelpText('after', `\nFor its flags: winnow ${name} --help`);
  }
}
