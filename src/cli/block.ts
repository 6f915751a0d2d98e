import type { Command } from 'commander';
import { ipFamily } from '../net/ip.ts';
import type { Blocks } from '../operator/model.ts';
import { examples } from './help.ts';
import { acceptData, type DataFlags, withOperator } from './operator.ts';
import { printJson, printTable } from './table.ts';

type BlockFlags = DataFlags & { json?: boolean };

function sortByKind(words: readonly string[]): Blocks {
  const blocks: Record<keyof Blocks, string[]> = { ports: [], domains: [], networks: [] };
  for (const word of words) {
    const isNetwork = ipFamily(word.replace(/\/\d+$/, '')) !== 0;
    blocks[/^[\d -]+$/.test(word) ? 'ports' : isNetwork ? 'networks' : 'domains'].push(word);
  }
  return blocks;
}

function print(blocks: Blocks, { json }: BlockFlags): void {
  const rows = (kind: keyof Blocks): string[][] => blocks[kind].map((entry) => [kind.slice(0, -1), entry]);
  if (json) printJson(blocks);
  else printTable(['KIND', 'BLOCKED'], [...rows('ports'), ...rows('domains'), ...rows('networks')]);
}

const change = (how: 'add' | 'remove') => (words: string[], flags: BlockFlags) =>
  withOperator(flags, async (operator) => {
    const { changeBlocks } = await import('../operator/blocks.ts');
    print(await changeBlocks(operator, { [how]: sortByKind(words) }), flags);
  });

export function addBlock(program: Command): void {
  const block = program
    .command('block')
    .description("keep a server's users from ports, domains and networks")
    .addHelpText('after', examples('winnow block add 6881-6889 example.org 203.0.113.0/24'));
  const command = (usage: string, description: string, shown: string): Command =>
    acceptData(block.command(usage))
      .description(description)
      .option('--json', 'print JSON')
      .addHelpText('after', examples(`winnow block ${shown}`));

  command('list', 'list what is blocked', 'list').action((flags: BlockFlags) =>
    withOperator(flags, async ({ store }) => print((await store.settings()).blocks, flags)),
  );
  command('add <targets...>', 'block ports, ranges, domains or networks', 'add 465 example.org').action(change('add'));
  command('rm <targets...>', 'lift blocks', 'rm 25').action(change('remove'));
}
