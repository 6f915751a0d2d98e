// Lets the service's user reach winnow and Node where they are, even below /root or another closed folder.
import { existsSync, realpathSync, statSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The sandbox shows each of these empty. */
const EMPTIED = /^\/(root|home|run\/user|tmp|var\/tmp)\//;
const PARTS = ['', 'package.json', 'bin', 'bin/winnow.js', 'dist', 'dist/cli/main.js', 'node_modules'];

export interface Program {
  readonly node: string;
  /** The package's. */
  readonly folder: string;
  /** The folders of the shared libraries that Node needs. */
  readonly libraries: readonly string[];
}

export function thisProgram(): Program {
  const { sharedObjects } = process.report.getReport() as { sharedObjects: string[] };
  const libraries = sharedObjects.filter((path) => isAbsolute(path) && !path.endsWith('.node')).map(dirname);
  const folder = realpathSync(fileURLToPath(new URL('../../..', import.meta.url)));
  return { node: process.execPath, folder, libraries: [...new Set(libraries.map((path) => join(path)))].sort() };
}

/** The outermost folder above `path` that other users cannot enter. */
function closedAbove(path: string): string | undefined {
  const parent = dirname(path);
  if (parent === '/') return undefined;
  return closedAbove(parent) ?? (statSync(parent).mode & 0o001 ? undefined : parent);
}

/** In the service's own view, an empty folder covers each closed one, and only what it needs is mounted back in. */
export function mountsFor({ node, folder, libraries }: Program): { covered: string[]; bound: string[] } {
  const covered = new Set<string>();
  const bound = [node, folder, ...libraries].filter((path) => {
    if (EMPTIED.test(path)) return true;
    const closed = closedAbove(path);
    if (closed) covered.add(closed);
    return closed !== undefined;
  });
  return { covered: [...covered], bound };
}

/** No mount helps with what was installed under a umask such as 077. */
export function whyUnusable({ node, folder }: Program): string | undefined {
  const isClosed = (path: string): boolean => {
    const stats = statSync(path);
    const needed = stats.isDirectory() || path === node ? 0o005 : 0o004;
    return (stats.mode & needed) !== needed;
  };
  if (!existsSync(join(folder, 'dist/cli/main.js'))) return `${folder} is not built: run "npm run build" there`;
  const parts = PARTS.map((part) => join(folder, part)).filter(existsSync);
  const closed = isClosed(node) ? node : parts.some(isClosed) && folder;
  return closed ? `the service's user may not read ${closed}: open it with chmod -R a+rX` : undefined;
}
