// Which file a URL's path stands for.
import { constants, type Stats } from 'node:fs';
import { type FileHandle, open, realpath, stat } from 'node:fs/promises';
import { basename, dirname, extname, join, relative, sep } from 'node:path';
import { codeOf } from '../../base/errors.ts';
import { hashInName, isIntact } from './checked.ts';

const PAC = 'application/x-ns-proxy-autoconfig';
const TEXT = 'text/plain; charset=utf-8';
const TYPES: Record<string, string> = {
  '.css': 'text/css; charset=utf-8',
  '.gif': 'image/gif',
  '.htm': 'text/html; charset=utf-8',
  '.html': 'text/html; charset=utf-8',
  '.ico': 'image/x-icon',
  '.jpeg': 'image/jpeg',
  '.jpg': 'image/jpeg',
  '.js': 'text/javascript; charset=utf-8',
  '.json': 'application/json',
  '.pac': PAC,
  '.pdf': 'application/pdf',
  '.png': 'image/png',
  '.svg': 'image/svg+xml',
  '.txt': TEXT,
  '.webp': 'image/webp',
  '.xml': 'application/xml',
  '.yaml': TEXT,
  '.yml': TEXT,
};
const ABSENT = ['EACCES', 'ELOOP', 'ENAMETOOLONG', 'ENOENT', 'ENOTDIR'];

export interface OpenFile {
  readonly handle: FileHandle;
  readonly stats: Stats;
  readonly type: string;
  readonly sha256?: string;
}

function contentType(name: string): string {
  return name === 'wpad.dat' ? PAC : (TYPES[extname(name).toLowerCase()] ?? 'application/octet-stream');
}

/** A leading dot covers ".." too. */
const isPublic = (name: string): boolean => !/^\.|[/\\\0]/.test(name);

/** The names along a URL's path, or nothing if one of them may not be served. */
export function namesIn(path: string): string[] | undefined {
  try {
    const names = (path.endsWith('/') ? `${path}index.html` : path).split('/').filter(Boolean).map(decodeURIComponent);
    return names.every(isPublic) ? names : undefined;
  } catch {
    return undefined;
  }
}

/** A symbolic link counts only if what it leads to could be asked for by its own name. */
export async function openWithin(root: string, names: string[]): Promise<OpenFile | 'folder' | undefined> {
  try {
    const base = await realpath(root);
    const path = await realpath(join(base, ...names));
    if (!relative(base, path).split(sep).every(isPublic)) return undefined;
    const found = await stat(path);
    if (!found.isFile()) return found.isDirectory() ? 'folder' : undefined;
    const handle = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    // The file may have been replaced meanwhile, and the length that is promised must be that of the open one.
    const stats = await handle.stat().catch(() => found);
    const sha256 = hashInName(names.at(-2)) ?? hashInName(basename(dirname(path)));
    const file = { handle, stats, sha256, type: contentType(names.at(-1) ?? '') };
    if (sha256 === undefined || (await isIntact(file))) return file;
    await handle.close();
    return undefined;
  } catch (error) {
    if (ABSENT.includes(codeOf(error) ?? '')) return undefined;
    throw error;
  }
}
