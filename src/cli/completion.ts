import { Argument, type Command } from 'commander';
import { examples } from './help.ts';

const SHELLS = {
  bash: async () => (await import('./completion/bash.ts')).bashScript,
  zsh: async () => (await import('./completion/zsh.ts')).zshScript,
  fish: async () => (await import('./completion/fish.ts')).fishScript,
};

async function print(shell: keyof typeof SHELLS): Promise<void> {
  const [scriptFor, { readCatalog }] = await Promise.all([SHELLS[shell](), import('./catalog.ts')]);
  process.stdout.write(scriptFor(await readCatalog()));
}

export function addCompletion(program: Command): void {
  program
    .command('completion')
    .description("print a script with which a shell completes winnow's commands and flags")
    .addArgument(new Argument('<shell>', 'the shell that will read it').choices(Object.keys(SHELLS)))
    .addHelpText(
      'after',
      examples(
        'winnow completion bash > ~/.winnow.bash',
        'winnow completion zsh > ~/.winnow.zsh',
        'winnow completion fish > ~/.config/fish/completions/winnow.fish',
      ),
    )
    .action(print);
}
