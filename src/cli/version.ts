import { readFileSync } from 'node:fs';

export async function printVersion(): Promise<void> {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  const { name, reason } = (await import('../net/core.ts')).dataPath;
  process.stdout.write(`winnow ${version} (${name} data path${reason ? `: ${reason}` : ''})\n`);
}
