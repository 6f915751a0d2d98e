import { readVersion } from '../base/version.ts';

export async function printVersion(): Promise<void> {
  const { name, reason } = (await import('../net/core.ts')).dataPath;
  process.stdout.write(`winnow ${readVersion()} (${name} data path${reason ? `: ${reason}` : ''})\n`);
}
