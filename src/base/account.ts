// Starting as root, for the ports below 1024, and going on as another user.
import { accessSync, constants, existsSync } from 'node:fs';
import { userInfo } from 'node:os';
import { fileURLToPath } from 'node:url';
import { ConfigError } from './errors.ts';
import type { Log } from './log.ts';

export interface Account {
  readonly username: string;
  readonly uid: number;
  readonly gid: number;
  readonly homedir: string;
}

/** Node's types leave out `initgroups`, and make the others optional because of Windows. */
const posix = process as Required<typeof process> & { initgroups(user: string, group: number): void };

function isCurrentUser(user: string): boolean {
  try {
    return user === String(process.getuid?.()) || user === userInfo().username;
  } catch {
    return false;
  }
}

/** Nothing if the process is that user already. Throws if it cannot become that user. */
export function accountOf(user: string | undefined): Account | undefined {
  if (user === undefined || isCurrentUser(user)) return undefined;
  if (process.getuid?.() !== 0) throw new ConfigError(['user'], `only root can become "${user}": start it as root`);
  try {
    // Node reads the user database for the effective user alone.
    posix.seteuid(/^\d+$/.test(user) ? Number(user) : user);
    return userInfo();
  } catch {
    throw new ConfigError(['user'], `there is no user "${user}" that this process can become`);
  } finally {
    posix.seteuid(0);
  }
}

/** Nothing if that user, by default the present one, has no home or cannot be looked up. */
export function homeOf(user: string | undefined): string | undefined {
  try {
    const { homedir } = accountOf(user) ?? userInfo();
    return existsSync(homedir) ? homedir : undefined;
  } catch {
    return undefined;
  }
}

/** Runs `work` with the account's rights, so that no link in a folder of that user's can mislead root. */
export async function asAccount<T>(account: Account | undefined, work: () => Promise<T>): Promise<T> {
  if (!account) return work();
  const group = posix.getegid();
  posix.initgroups(account.username, account.gid);
  posix.setegid(account.gid);
  posix.seteuid(account.uid);
  try {
    return await work();
  } finally {
    posix.seteuid(0);
    posix.setegid(group);
  }
}

/** For good. */
export function becomeAccount({ username, uid, gid }: Account, log: Log): void {
  posix.initgroups(username, gid);
  posix.setgid(gid);
  posix.setuid(uid);
  try {
    accessSync(fileURLToPath(import.meta.url), constants.R_OK);
  } catch {
    log.warn("this user cannot read winnow's own files, so a change that needs a part not yet in use will be refused", {
      user: username,
    });
  }
}
