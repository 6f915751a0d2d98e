// Packs the running installation in the layout of `npm pack`, with neither npm nor a network.
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join, posix } from 'node:path';
import { fileURLToPath } from 'node:url';
import { create } from 'tar';

const ROOT = fileURLToPath(new URL('../../../../', import.meta.url));
/** Of a dependency: types, source maps, and addons, which are for one platform. */
const NOT_NEEDED = /\.([cm]?ts|map|node)$/;

interface Manifest {
  readonly files?: string[];
  readonly dependencies?: Record<string, string>;
}

const manifestOf = (folder: string): Manifest => JSON.parse(readFileSync(join(ROOT, folder, 'package.json'), 'utf8'));

function filesAt(path: string): string[] {
  const stats = statSync(join(ROOT, path), { throwIfNoEntry: false });
  if (!stats?.isDirectory()) return stats?.isFile() ? [path] : [];
  return readdirSync(join(ROOT, path))
    .filter((name) => !name.startsWith('.') && name !== 'node_modules')
    .flatMap((name) => filesAt(`${path}/${name}`));
}

/** An item of `files` in package.json: a path, or FOLDER/*ENDING. */
function filesMatching(pattern: string): string[] {
  const [path = '', ending] = pattern.split('/*');
  if (ending === undefined) return filesAt(path);
  return filesAt(path).filter((file) => posix.dirname(file) === path && file.endsWith(ending));
}

/** Where Node finds `name` from the package in `from`. */
function locate(name: string, from: string): string {
  const folder = posix.join(from, 'node_modules', name);
  if (existsSync(join(ROOT, folder, 'package.json'))) return folder;
  if (from === '.') throw new Error(`this installation lacks its own copy of ${name}: install winnow again with npm`);
  return locate(name, posix.dirname(from));
}

function dependencyFolders(): string[] {
  // A Set's iteration reaches what is added meanwhile.
  const folders = new Set(['.']);
  for (const folder of folders) {
    for (const name of Object.keys(manifestOf(folder).dependencies ?? {})) folders.add(locate(name, folder));
  }
  return [...folders].slice(1);
}

/** The same installation gives the same bytes, so that deploying again changes nothing. */
export function packOwnPackage(file: string): void {
  if (!existsSync(join(ROOT, 'dist/cli/main.js'))) throw new Error('winnow is not built: run npm run build');
  const own = ['package.json', 'README.md', 'LICENSE', ...(manifestOf('.').files ?? [])].flatMap(filesMatching);
  const bundled = dependencyFolders()
    .flatMap(filesAt)
    .filter((path) => !NOT_NEEDED.test(path));
  // npm drops hard links when it unpacks, so none is remembered as one.
  const linkCache = Object.assign(new Map(), { get: () => undefined });
  const reproducible = { portable: true, mtime: new Date('2000-01-01T00:00:00Z') };
  create(
    {
      file,
      cwd: ROOT,
      prefix: 'package',
      gzip: true,
      sync: true,
      strict: true,
      follow: true,
      linkCache,
      ...reproducible,
    },
    [...new Set([...own, ...bundled])].sort(),
  );
}
