import { Command } from 'commander';
import { addImitations } from './compat/index.ts';
import { examples } from './help.ts';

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
  completion: async () => (await import('./completion.ts')).addCompletion,
};

/** Has every command, unless `asked` names one. `report` is told of wrong usage. */
export async function createProgram(report: (message: string) => void, asked = ''): Promise<Command> {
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
