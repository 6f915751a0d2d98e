// The mirror's folder. A file is written under a hidden name, which nothing serves, and renamed once its hash is known.
import { createHash, randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { chmod, mkdir, readdir, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { messageOf } from '../../../base/errors.ts';
import type { Log } from '../../../base/log.ts';
import { readVersion } from '../../../base/version.ts';
import { folderFor, hashInName } from '../../../protocols/files/checked.ts';
import { PLATFORMS } from '../role.ts';
import { BOUNDS, type Bounds, download } from './download.ts';
import { fileNameOf, type MirrorEntry, mirrorEntry, type ServedEntry } from './entry.ts';
import { packOwnPackage } from './own-package.ts';

export { type MirrorEntry, mirrorEntry, type ServedEntry } from './entry.ts';

const DRAFT = '.draft-';

interface MirrorOptions {
  readonly entries: readonly MirrorEntry[];
  readonly folder: string;
  readonly log: Log;
  readonly bounds?: Partial<Bounds>;
}

async function hashOf(path: string): Promise<string> {
  const hash = createHash('sha256');
  for await (const chunk of createReadStream(path)) hash.update(chunk);
  return hash.digest('hex');
}

const holds = async (path: string, sha256: string): Promise<boolean> => (await hashOf(path).catch(() => '')) === sha256;
const pathFor = (sha256: string, file: string): string => `${folderFor(sha256)}/${file}`;

/** Root fills the mirror, whatever its umask, and the service's user reads it. */
async function makeReadable(folder: string): Promise<void> {
  if (await mkdir(folder, { recursive: true })) await chmod(folder, 0o755);
}

async function publish(draft: string, path: string): Promise<void> {
  await makeReadable(dirname(path));
  await chmod(draft, 0o644);
  await rename(draft, path);
}

async function withDraft<T>(folder: string, task: (draft: string) => Promise<T>): Promise<T> {
  const draft = join(folder, DRAFT + randomUUID());
  return task(draft).finally(() => rm(draft, { force: true }));
}

function addOwnPackage(folder: string): Promise<ServedEntry> {
  return withDraft(folder, async (draft) => {
    packOwnPackage(draft);
    const [file, sha256, { size }] = [`winnow-proxy-${readVersion()}.tgz`, await hashOf(draft), await stat(draft)];
    const path = pathFor(sha256, file);
    if (!(await holds(join(folder, path), sha256))) await publish(draft, join(folder, path));
    return { name: 'winnow', file, path, sha256, size, platforms: ['windows', 'macos', 'linux'] };
  });
}

async function fetchInto(folder: string, url: string, path: string, sha256: string, bounds: Bounds): Promise<void> {
  if (await holds(path, sha256)) return;
  await withDraft(folder, async (draft) => {
    await download(url, draft, bounds);
    const actual = await hashOf(draft);
    if (actual !== sha256) throw new Error(`its SHA-256 is ${actual}, not ${sha256}`);
    await publish(draft, path);
  });
}

/** Removes only what a mirror makes: drafts, and the files in folders named for a hash. */
async function prune(folder: string, served: readonly ServedEntry[]): Promise<void> {
  const remove = (path: string): Promise<void> => rm(join(folder, path), { recursive: true, force: true });
  for (const name of await readdir(folder)) {
    if (!name.startsWith(DRAFT) && !hashInName(name)) continue;
    const kept = served.filter(({ path }) => dirname(path) === name).map(({ file }) => file);
    if (kept.length === 0) await remove(name);
    else for (const file of await readdir(join(folder, name))) if (!kept.includes(file)) await remove(join(name, file));
  }
}

/**
 * Makes `folder` hold winnow's own package, which comes first, and each entry that can be had. A file that is there and
 * matches is not fetched again. An entry that fails is logged and left out.
 */
export async function fillMirror({ entries, folder, log, bounds: given }: MirrorOptions): Promise<ServedEntry[]> {
  await makeReadable(folder);
  const own = await addOwnPackage(folder);
  const served = new Map([[own.path, own]]);
  const bounds = { ...BOUNDS, ...given };
  const deadline = performance.now() + bounds.totalMs;
  for (const entry of entries) {
    try {
      const problem = mirrorEntry.safeParse(entry).error?.issues[0];
      if (problem) throw new Error(`${problem.path.join('.')}: ${problem.message}`);
      const [file, sha256] = [fileNameOf(entry) as string, entry.sha256.toLowerCase()];
      const path = pathFor(sha256, file);
      const totalMs = Math.ceil(deadline - performance.now());
      await fetchInto(folder, entry.url, join(folder, path), sha256, { ...bounds, totalMs });
      // Several roles may name the same client.
      const { name, platforms: earlier = [] } = served.get(path) ?? { name: entry.name };
      const platforms = [...new Set([...earlier, ...(entry.platforms ?? PLATFORMS)])];
      served.set(path, { name, file, path, sha256, size: (await stat(join(folder, path))).size, platforms });
    } catch (error) {
      // Not the URL, which may hold a password.
      log.warn('a download is left out of the mirror', { name: entry.name, reason: messageOf(error) });
    }
  }
  await prune(folder, [...served.values()]);
  return [...served.values()];
}
