// Where a deployment lies, below the root. The names leave /etc/winnow and winnow.service to the operator.

export const USER = 'winnow-server';
export const SERVER_UNIT = 'winnow-server.service';
export const FIREWALL_UNIT = 'winnow-firewall.service';

export const UNITS = '/etc/systemd/system';
export const USER_FILE = `/etc/sysusers.d/${USER}.conf`;
export const OWNER_FILE = `/etc/tmpfiles.d/${USER}.conf`;
export const FIREWALL = '/etc/winnow-firewall';
/** The service reads these two. */
export const CONFIG = `/etc/${USER}`;
export const SITE = '/srv/winnow-gateway';
/** The service writes only here. */
export const STATE = `/var/lib/${USER}`;
/** For root alone: the manifest, the last profile and the secrets. */
export const RECORD = '/var/lib/winnow-deploy';

const isIn = (folder: string, path: string): boolean => `${path}/`.startsWith(`${folder}/`);

/** A folder's mode. A file's is the same without the right to execute. */
export function modeOf(path: string): number {
  if (isIn(RECORD, path)) return 0o700;
  return isIn(CONFIG, path) || isIn(SITE, path) ? 0o750 : 0o755;
}

/** By absolute path below the root. */
export type Files = Map<string, string>;
