// The files of the panel and of the invited person's page, whose source is in panel/.
import { readdir, readFile } from 'node:fs/promises';
import { extname } from 'node:path';

type Files = ReadonlyMap<string, Buffer<ArrayBuffer>>;

/** For every file. The panel's address is a secret, so no link may pass it on and no cache may keep it. */
export const PANEL_HEADERS: Readonly<Record<string, string>> = {
  'Content-Security-Policy': [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ].join('; '),
  'Referrer-Policy': 'no-referrer',
  'X-Content-Type-Options': 'nosniff',
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cache-Control': 'no-store',
};

const TYPES: Readonly<Record<string, string>> = {
  '.html': 'text/html; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.svg': 'image/svg+xml',
};

async function loadFiles(): Promise<Files> {
  // A run from source has no dist/, or a stale one.
  if (extname(import.meta.url) === '.ts') {
    const { bundlePanel } = await import(new URL('../../panel/build.js', import.meta.url).href);
    return bundlePanel();
  }
  const folder = new URL('../panel/', import.meta.url);
  const names = await readdir(folder);
  return new Map(await Promise.all(names.map(async (name) => [name, await readFile(new URL(name, folder))] as const)));
}

let files: Files | undefined;

/**
 * `index.html` asks for its files beside itself, and `invite.html` for `invite/NAME`.
 * `name` may come straight from a request: it is looked up, and never becomes a path.
 */
export async function panelAsset(name: string): Promise<{ type: string; body: Buffer<ArrayBuffer> } | undefined> {
  files ??= await loadFiles();
  const body = files.get(name);
  const type = TYPES[extname(name)];
  return body && type ? { type, body } : undefined;
}
