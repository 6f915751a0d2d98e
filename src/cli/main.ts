import { Command, CommanderError } from 'commander';
import { codeOf, UsageError } from '../base/errors.ts';
import { escapeControls } from '../base/terminal.ts';
import { linesOf } from '../config/read/problems.ts';
import { addImitations, findImitation } from './compat/index.ts';
import { examples } from './help.ts';
import { printVersion } from './version.ts';

const FAILED = 1;
const WRONG_USAGE = 2;

/** In the order of the help. Only the one that is asked for is loaded. */
const COMMANDS: Record<string, () => Promise<(program: Command) => void>> = {
  serve: async () => (await import('./serve.ts')).addServe,
  connect: async () => (await import('./connect.ts')).addConnect,
  disconnect: async () => (await import('./disconnect.ts')).addDisconnect,
  run: async () => (await import('./run.ts')).addRun,
  check: async () => (await import('./check.ts')).addCheck,
  init: async () => (await import('./init.ts')).addInit,
  deploy: async () => (await import('./deploy.ts')).addDeploy,
  link: async () => (await import('./link.ts')).addLink,
  key: async () => (await import('./key.ts')).addKeyCommands,
  invite: async () => (await import('./invite.ts')).addInviteCommands,
  redeem: async () => (await import('./redeem.ts')).addRedeem,
  block: async () => (await import('./block.ts')).addBlock,
  node: async () => (await import('./node.ts')).addNode,
  import: async () => (await import('./import.ts')).addImport,
  bundle: async () => (await import('./bundle.ts')).addBundle,
  backup: async () => (await import('./backup.ts')).addBackup,
  restore: async () => (await import('./restore.ts')).addRestore,
  ca: async () => (await import('./ca.ts')).addCa,
  rules: async () => (await import('./rules.ts')).addRules,
  audit: async () => (await import('./audit.ts')).addAudit,
  doctor: async () => (await import('./doctor.ts')).addDoctor,
  shape: async () => (await import('./shape.ts')).addShape,
  script: async () => (await import('./script.ts')).addScript,
};

/** A secret typed in the wrong place must not come back in the complaint about it. */
function report(message: string): void {
  const links = process.argv.flatMap((word) => /:\/\/.+/s.exec(word) ?? []);
  const safe = links
    .reduce((text, link) => text.replaceAll(link, '://…'), message)
    .replace(/(unknown option '(?:--[^=']*=|-[^-])).+'/, "$1…'");
  process.stderr.write(`winnow: ${escapeControls(safe.trim().replaceAll('\n', ' '))}\n`);
}

async function createProgram(asked = ''): Promise<Command> {
  const program = new Command('winnow')
    .description('A self-hosted, censorship-resistant proxy.')
    .option('-V, --version', 'print the version and the data path in use')
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ outputError: (text) => report(`${text.replace(/^error: /, '').trim()} (see --help)`) })
    .addHelpText('after', examples('winnow serve', "winnow connect 'ss://…'", 'winnow run config.yaml'));
  const wanted = Object.entries(COMMANDS).filter(([name]) => name === asked || !Object.hasOwn(COMMANDS, asked));
  for (const add of await Promise.all(wanted.map(([, load]) => load()))) add(program);
  addImitations(program);
  return program;
}

// Without a handler, this signal opens Node's inspector, through which any local user could run code in this process.
process.on('SIGUSR1', () => {});

// A reader that has gone, as after `| head -1`, is no failure. A full disk is one.
process.stderr.on('error', () => {});
process.stdout.on('error', (error) => {
  if (codeOf(error) === 'EPIPE') return;
  report(`cannot write to standard output: ${error.message}`);
  process.exitCode = FAILED;
});

try {
  const imitation = findImitation(process.argv);
  if (imitation) await imitation();
  // Commander's own --version wants its text beforehand, which would load the native core for every command.
  else if (process.argv[2] === '--version' || process.argv[2] === '-V') await printVersion();
  else await (await createProgram(process.argv[2])).parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : WRONG_USAGE;
  else {
    for (const line of linesOf(error)) report(line);
    process.exitCode = error instanceof UsageError ? WRONG_USAGE : FAILED;
  }
}
