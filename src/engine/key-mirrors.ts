// The other places that a dynamic key's host has named for its document, in `Link: <URL>; rel=duplicate` (RFC 6249).
// They are believed as its redirects are. Each holds the key's secret, so no message and no file name repeats one.
import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, messageOf } from '../base/errors.ts';
import { replacePrivately } from '../base/files.ts';
import type { Log } from '../base/log.ts';

const MOST_MIRRORS = 8;
const DUPLICATE = /<([^<>\s]+)>[^<]*?;\s*rel="?duplicate\b/gi;

const usable = (urls: readonly string[]): string[] =>
  [...new Set(urls)].filter((url) => url.startsWith('https://') && URL.canParse(url)).slice(0, MOST_MIRRORS);

export const mirrorsIn = (header: string | string[] = ''): string[] =>
  usable(Array.from(String(header).matchAll(DUPLICATE), ([, url = '']) => url));

export class KeyMirrors {
  urls: readonly string[] = [];
  private readonly path: string | undefined;
  private readonly log: Log;
  private saving: Promise<void> = Promise.resolve();

  constructor(keyUrl: string, folder: string | undefined, log: Log) {
    this.path = folder && join(folder, `${createHash('sha256').update(keyUrl).digest('hex').slice(0, 32)}.mirrors`);
    this.log = log;
  }

  async restore(): Promise<void> {
    try {
      if (this.path) this.urls = usable((await readFile(this.path, 'utf8')).split(/\s+/));
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') this.log.warn("cannot read a dynamic key's mirrors", { cause: messageOf(error) });
    }
  }

  replace(urls: readonly string[]): void {
    const [{ path }, text] = [this, urls.join('\n')];
    if (text === this.urls.join('\n')) return;
    this.urls = urls;
    if (!path) return;
    this.saving = this.saving
      .then(() => replacePrivately(path, text))
      .catch((error) => this.log.warn("cannot save a dynamic key's mirrors", { cause: messageOf(error) }));
  }
}
