import type { Command } from 'commander';

async function disconnect(): Promise<void> {
  (await import('../device/support.ts')).requireDevice('winnow disconnect', ['CAP_NET_ADMIN']);
  const { settings, killSwitch } = await (await import('../device/takeover/index.ts')).release();
  if (settings) process.stdout.write('Restored routes and DNS.\n');
  if (killSwitch) process.stdout.write('Lifted the kill switch: traffic now leaves directly.\n');
  if (!settings && !killSwitch) process.stdout.write('There was nothing to undo.\n');
}

export function addDisconnect(program: Command): void {
  program
    .command('disconnect')
    .description('lift the kill switch, and restore the routes and DNS that a crashed tunnel has left')
    .action(disconnect);
}
