// All that a deployment does to a running host, apart from its files.
import { UsageError } from '../../base/errors.ts';
import { FIREWALL_UNIT, OWNER_FILE, SERVER_UNIT, STATE, UNITS, USER, USER_FILE } from './layout.ts';
import type { Opening } from './role.ts';
import type { Change, Tree } from './tree.ts';

export type Command = readonly [program: string, ...args: string[]];

/** Absent for a deployment into a folder. */
export interface System {
  /** Rejects if the command fails. */
  run(command: Command): Promise<unknown>;
  hasProgram(name: string): boolean;
  isTaken(opening: Opening): Promise<boolean>;
}

const PACKAGES = { systemctl: 'systemd', 'systemd-sysusers': 'systemd', nft: 'nftables', ss: 'iproute2' };

const hasUser = (system: System): Promise<boolean> =>
  system.run(['getent', 'passwd', USER]).then(
    () => true,
    () => false,
  );

export async function checkHost(tree: Tree, system: System, hasFirewall: boolean): Promise<void> {
  if (!tree.has('/etc/debian_version') || !tree.has('/run/systemd/system')) {
    throw new UsageError('this is not a Debian or Ubuntu host that runs systemd: --root writes the files to a folder');
  }
  for (const [program, source] of Object.entries(PACKAGES)) {
    if (system.hasProgram(program) || (source !== 'systemd' && !hasFirewall)) continue;
    throw new UsageError(`the program "${program}" is missing: apt install ${source}`);
  }
  // `remove` deletes both, so they have to be ours.
  if (tree.isNew && (tree.has(STATE) || (await hasUser(system)))) {
    throw new UsageError(`the user ${USER} or the folder ${STATE} exists, and is not from winnow deploy`);
  }
}

/** Before the files change, while systemd still knows how to stop them. */
export function stopping(changes: readonly Change[]): Command[] {
  const goes = (unit: string): boolean =>
    changes.some(({ action, path }) => path === `${UNITS}/${unit}` && (action === 'delete' || action === 'leave'));
  return [FIREWALL_UNIT, SERVER_UNIT].filter(goes).map((unit) => ['systemctl', 'disable', '--now', unit]);
}

/** After the files have changed. A reload keeps the connections of the roles that stay. */
export function starting(changes: readonly Change[], hasFirewall: boolean, isRetry: boolean): Command[] {
  if (changes.length === 0 && !isRetry) return [];
  const isChanged = (name: string): boolean => isRetry || changes.some(({ path }) => path.endsWith(`/${name}`));
  const firewall: Command[] = [
    ['systemctl', 'enable', FIREWALL_UNIT],
    ['systemctl', isChanged(FIREWALL_UNIT) || isChanged('keep.sh') ? 'restart' : 'start', FIREWALL_UNIT],
  ];
  return [
    ['systemd-sysusers', USER_FILE],
    ['systemd-tmpfiles', '--create', OWNER_FILE],
    ['systemctl', 'daemon-reload'],
    ['systemctl', 'enable', SERVER_UNIT],
    ['systemctl', isChanged(SERVER_UNIT) ? 'restart' : 'reload-or-restart', SERVER_UNIT],
    ...(hasFirewall ? firewall : []),
  ];
}

export async function removing(system: System): Promise<Command[]> {
  const user: Command[] = (await hasUser(system)) ? [['userdel', USER]] : [];
  return [['systemctl', 'daemon-reload'], ...user];
}
