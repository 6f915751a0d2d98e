// From the inodes of sockets to the programs that hold them. Linux has no index for that, so every descriptor is tried.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BoundedMap } from '../../base/bounded-map.ts';

/** These calls touch no disk, and cost far less than a trip to the thread pool. Traffic flows between slices. */
const SLICE_MS = 1;

export interface Program {
  readonly path: string;
  /** As `ps` shows it: the first 15 bytes of the name that it was started by. */
  readonly command?: string;
}

/** A few programs make most connections, so they are tried first. */
const recent = new BoundedMap<string, true>(16);

/** Nothing if the process has ended, or is another user's. */
function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

function programOf(pid: string): Program {
  return {
    path: readlinkSync(`/proc/${pid}/exe`).replace(/ \(deleted\)$/, ''),
    command: readFileSync(`/proc/${pid}/comm`, 'utf8').trimEnd(),
  };
}

/** By inode. */
export async function findHolders(inodes: readonly string[]): Promise<Map<string, Program>> {
  const wanted = new Map(inodes.map((inode) => [`socket:[${inode}]`, inode]));
  const found = new Map<string, Program>();
  if (wanted.size === 0) return found;
  const pids = (await readdir('/proc')).filter((name) => /^\d+$/.test(name)).sort((a, b) => Number(b) - Number(a));
  let sliceEnd = performance.now() + SLICE_MS;
  for (const pid of new Set([...recent.keys(), ...pids])) {
    // The empty name stands for the listing, which takes time too.
    for (const descriptor of ['', ...(attempt(() => readdirSync(`/proc/${pid}/fd`)) ?? [])]) {
      if (performance.now() > sliceEnd) {
        await nextTurn();
        sliceEnd = performance.now() + SLICE_MS;
      }
      const inode = descriptor && wanted.get(attempt(() => readlinkSync(`/proc/${pid}/fd/${descriptor}`)) ?? '');
      const program = inode && attempt(() => programOf(pid));
      if (!inode || !program) continue;
      found.set(inode, program);
      recent.set(pid, true);
      if (found.size === wanted.size) return found;
    }
  }
  return found;
}
