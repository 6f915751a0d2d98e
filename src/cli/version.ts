import { readVersion } from '../base/version.ts';

export async function printVersion(): Promise<void> {
  const { name, reason, advice } = (await import('../net/core.ts')).dataPath;
  process.stdout.write(`winnow ${readVersion()} (${name} data path${reason ? `: ${reason}` : ''})\n`);
  for (const [label, text] of Object.entries(advice ?? {})) if (text) process.stdout.write(`  ${label}: ${text}\n`);
}
