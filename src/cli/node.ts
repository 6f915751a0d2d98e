import type { Command } from 'commander';
import { type FleetView, forgetNode, listNodes, type NodeView, setDrained } from '../operator/nodes.ts';
import { examples } from './help.ts';
import { acceptData, type DataFlags, withOperator } from './operator.ts';
import { printJson, printTable } from './table.ts';

type NodeFlags = DataFlags & { json?: boolean; force?: boolean };

const SHOWN_OF_ID = 8;

function ago(ms: number): string {
  const units = Object.entries({ d: 86_400_000, h: 3_600_000, m: 60_000 });
  const [unit, size] = units.find(([, each]) => ms >= each) ?? ['s', 1000];
  return `${Math.floor(ms / size)}${unit} ago`;
}

function rowOf({ id, address, health, isDrained, silentMs, load }: NodeView): (string | number)[] {
  const busy = load ? [load.connections, `${(load.bytesPerSecond / 125_000).toFixed(1)}mbit`] : ['-', '-'];
  return [id.slice(0, SHOWN_OF_ID), address, isDrained ? `${health}, drained` : health, ago(silentMs), ...busy];
}

const showing = (flags: NodeFlags, work: (...given: Parameters<typeof listNodes>) => Promise<FleetView>) =>
  withOperator(flags, async (operator) => {
    const fleet = await work(operator);
    if (flags.json) printJson(fleet);
    else printTable(['ID', 'ADDRESS', 'HEALTH', 'SEEN', 'CONNECTIONS', 'TRAFFIC'], fleet.nodes.map(rowOf));
    if (fleet.warning) operator.log.warn(fleet.warning);
  });

const draining = (isDrained: boolean) => (name: string, flags: NodeFlags) =>
  showing(flags, (operator) => setDrained(operator, name, { isDrained, force: flags.force }));

export function addNode(program: Command): void {
  const node = program
    .command('node')
    .description("list a fleet's nodes, and take them out of dynamic keys; name one by its id or its host")
    .addHelpText('after', examples('winnow node list', 'winnow node drain a.example.com'));
  const command = (usage: string, description: string, shown: string): Command =>
    acceptData(node.command(usage))
      .description(description)
      .option('--json', 'print JSON')
      .addHelpText('after', examples(`winnow node ${shown}`));

  command('list', 'list the nodes, with their health and load', 'list').action((flags: NodeFlags) =>
    showing(flags, listNodes),
  );
  command('drain <node>', 'leave it out of dynamic keys; it goes on serving', 'drain a.example.com')
    .option('--force', 'even if it is the last healthy node')
    .action(draining(true));
  command('undrain <node>', 'list it in dynamic keys again', 'undrain a.example.com').action(draining(false));
  command('rm <node>', 'forget a node that is not running', 'rm a.example.com').action(
    (name: string, flags: NodeFlags) =>
      showing(flags, async (operator) => {
        await forgetNode(operator, name);
        return listNodes(operator);
      }),
  );
}
