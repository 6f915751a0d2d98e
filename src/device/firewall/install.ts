import { requireDevice } from '../support.ts';
import { runTool } from '../tools.ts';
import type { Firewall } from './model.ts';
import { argumentsOf, changeEntry, type Entry, liveFamilies, presentEntries, wantedEntries } from './routes.ts';
import { REMOVAL, scriptOf } from './script.ts';

/** A file for `nft -f`. The routes, which nft cannot set, are comments at its top. */
export function printFirewall(firewall: Firewall): string {
  const routes = wantedEntries(firewall).map((entry) => `# ip ${argumentsOf('add', entry).join(' ')}\n`);
  return `${routes.join('')}${scriptOf(firewall)}`;
}

/** A route does nothing until a rule marks packets. So new ones come before the transaction, and old ones go after it. */
async function install(script: string, wanted: readonly Entry[]): Promise<void> {
  const present = await presentEntries(wanted);
  const added: Entry[] = [];
  try {
    for (const entry of wanted.filter((each) => !present.includes(each))) {
      await changeEntry('add', entry);
      added.push(entry);
    }
    await runTool('nft', ['-f', '-'], script);
  } catch (error) {
    await Promise.allSettled(added.map((entry) => changeEntry('delete', entry)));
    throw error;
  }
  for (const entry of present) if (!wanted.includes(entry)) await changeEntry('delete', entry);
}

export function requireFirewall(): void {
  requireDevice('changing the firewall', ['CAP_NET_ADMIN']);
}

/** If the kernel refuses, the earlier rules stay in force. */
export async function applyFirewall(firewall: Firewall): Promise<void> {
  await install(scriptOf(firewall), wantedEntries(firewall, await liveFamilies()));
}

export function removeFirewall(): Promise<void> {
  return install(REMOVAL, []);
}
