import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, isAbsolute, join, resolve } from 'node:path';
import { type Account, accountOf, asAccount } from '../base/account.ts';
import { codeOf, messageOf, UsageError } from '../base/errors.ts';
import { lockFolder } from '../base/folder-lock.ts';
import type { Log } from '../base/log.ts';

const MAX_RUNS_OF_A_CONFIG = 64;
const HAS_MODES = process.platform !== 'win32';
const isShared = (path: string): boolean => HAS_MODES && (fs.statSync(path).mode & 0o077) !== 0;

function stateHome(): string | undefined {
  const { XDG_STATE_HOME } = process.env;
  return XDG_STATE_HOME && isAbsolute(XDG_STATE_HOME) ? XDG_STATE_HOME : undefined;
}

export function defaultFolder(): string {
  const { LOCALAPPDATA } = process.env;
  const chosen = stateHome();
  if (chosen) return join(chosen, 'winnow');
  if (process.platform === 'win32' && LOCALAPPDATA) return join(LOCALAPPDATA, 'winnow');
  return join(homedir(), process.platform === 'darwin' ? 'Library/Application Support' : '.local/state', 'winnow');
}

/** Makes a folder's list of names durable. Windows cannot open a folder. */
function syncFolder(folder: string): void {
  if (process.platform === 'win32') return;
  const descriptor = fs.openSync(folder, 'r');
  try {
    fs.fsyncSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

/** Creates the folder if need be, for its owner alone. Returns its absolute path. */
function createFolder(given: string | undefined, log: Log): string {
  if (given === '') throw new UsageError('--data is empty: name a folder');
  const folder = resolve(given ?? defaultFolder());
  try {
    const created = fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
    for (let at = folder; created && at.length >= created.length; at = dirname(at)) syncFolder(dirname(at));
    if (!isShared(folder)) return folder;
    // One that holds other things, or is somebody else's, may be shared on purpose.
    const isOurs = fs.statSync(folder).uid === process.getuid?.() && fs.readdirSync(folder).length === 0;
    if (isOurs) fs.chmodSync(folder, 0o700);
    else log.warn('other users can look into the data folder: close it with chmod 700', { folder });
    return folder;
  } catch (error) {
    throw new UsageError(`cannot use ${folder} for data (${messageOf(error)}): give --data a folder you can write to`);
  }
}

/** Two processes in one folder would write over each other's replay history and usage. */
export async function openDataFolder(given: string | undefined, log: Log): Promise<string> {
  const folder = createFolder(given, log);
  if (await lockFolder(folder, log)) return folder;
  throw new Error(`another winnow is using the data folder ${folder}: stop it, or give this one another --data`);
}

/**
 * The default folder of the config that `identity` stands for. One file can be run several times at once, with other
 * variables, so a later process gets a folder of its own. Returns nothing, after a warning, if none can be made.
 */
async function openDataFolderOf(identity: string, home: string | undefined, log: Log): Promise<string | undefined> {
  const label = basename(identity)
    .replace(/[^\w.-]+/g, '_')
    .slice(0, 24);
  const name = `${label}-${createHash('sha256').update(identity).digest('hex').slice(0, 12)}`;
  try {
    for (let run = 1; run <= MAX_RUNS_OF_A_CONFIG; run++) {
      const folder = createFolder(join(home ?? defaultFolder(), 'run', run === 1 ? name : `${name}-${run}`), log);
      if (!(await lockFolder(folder, log))) continue;
      if (run > 1) log.warn('this config is running already, so this process keeps its data apart', { folder });
      return folder;
    }
    throw new Error('this config is running too many times: give each process its own --data');
  } catch (error) {
    log.warn('replay history, usage and fetched lists will be lost at exit', { cause: messageOf(error) });
    return undefined;
  }
}

/** A folder that exists keeps its owner. One that cannot be made is reported by whoever opens it. */
function provideFolder(folder: string, { uid, gid }: Account): void {
  try {
    fs.mkdirSync(dirname(folder), { recursive: true });
    fs.mkdirSync(folder, { mode: 0o700 });
    fs.lchownSync(folder, uid, gid);
  } catch {}
}

/** The folder that was `given`, or else the default one of a config. If the process is to become `user`, it is theirs. */
export async function openStateFolder(
  given: string | undefined,
  identity: string,
  user: string | undefined,
  log: Log,
): Promise<string | undefined> {
  const account = accountOf(user);
  // Root's home is closed to that user, who seldom has one of their own.
  const home = account && join(stateHome() ?? '/var/lib', `winnow-${account.username}`);
  if (account) provideFolder(resolve(given ?? home ?? ''), account);
  return asAccount(account, () =>
    given === undefined ? openDataFolderOf(identity, home, log) : openDataFolder(given, log),
  );
}

/** The file appears whole or not at all, and is on disk on return. If another process was first, that one's stays. */
function createOnce(path: string, text: string): void {
  const draft = `${path}.${process.pid}.tmp`;
  try {
    fs.rmSync(draft, { force: true });
    fs.writeFileSync(draft, text, { flag: 'wx', mode: 0o600, flush: true });
    try {
      fs.linkSync(draft, path);
    } catch (error) {
      // Some file systems have no hard links.
      if (codeOf(error) !== 'EEXIST') fs.renameSync(draft, path);
    }
  } finally {
    fs.rmSync(draft, { force: true });
  }
  syncFolder(dirname(path));
}

/** The bytes of a private file that is written once, from `create`, and never changed. */
export async function readOrCreate(path: string, create: () => string | Promise<string>): Promise<Buffer> {
  const text = fs.existsSync(path) ? undefined : await create();
  try {
    if (text !== undefined) createOnce(path, text);
    const bytes = fs.readFileSync(path);
    if (isShared(path) && fs.statSync(path).uid === process.getuid?.()) fs.chmodSync(path, 0o600);
    return bytes;
  } catch (error) {
    throw new Error(`cannot use ${path} (${messageOf(error)}): check its permissions and the disk`);
  }
}
