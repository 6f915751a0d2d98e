import type { Command } from 'commander';
import { openLog } from '../base/logger.ts';
import type { Firewall } from '../device/firewall/model.ts';
import { type AllowFlags, acceptAllows, readAllows } from './allows.ts';
import { examples } from './help.ts';

const CONFIG = "winnow's config with a firewall section, OpenWrt's with ss_rules, or - for standard input";

const installer = () => import('../device/firewall/install.ts');

async function firewallIn(given: string, flags: AllowFlags): Promise<Firewall> {
  const [{ loadConfig }, { openSource }, { planFirewall }] = await Promise.all([
    import('../config/load.ts'),
    import('../config/source.ts'),
    import('../engine/firewall.ts'),
  ]);
  const log = openLog({ level: 'warn' });
  const { warnings, locating } = await loadConfig(openSource(given, { allows: readAllows(flags) }));
  for (const note of warnings) log.warn('mind the config', { note });
  return locating((config) => planFirewall(config, log));
}

async function print(given: string, flags: AllowFlags): Promise<void> {
  process.stdout.write((await installer()).printFirewall(await firewallIn(given, flags)));
}

async function apply(given: string, flags: AllowFlags): Promise<void> {
  const { applyFirewall, requireFirewall } = await installer();
  requireFirewall();
  await applyFirewall(await firewallIn(given, flags));
}

async function remove(): Promise<void> {
  const { removeFirewall, requireFirewall } = await installer();
  requireFirewall();
  await removeFirewall();
}

export function addRules(program: Command): void {
  const rules = program
    .command('rules')
    .description("send a router's traffic to a redirect or tproxy inbound, with nftables")
    .addHelpText('after', examples('winnow rules apply router.yaml', 'winnow rules remove'));
  acceptAllows(rules.command('print'))
    .description('print the rules and routes, and change nothing')
    .argument('<config>', CONFIG)
    .action(print);
  acceptAllows(rules.command('apply'))
    .description('set the rules and routes, in place of earlier ones')
    .argument('<config>', CONFIG)
    .action(apply);
  rules
    .command('remove')
    .description('take away all that apply has set')
    .argument('[config]', 'not needed, and not read')
    .action(remove);
}
