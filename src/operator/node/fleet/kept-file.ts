// A record in the data folder, for its owner alone: its SHA-256 in hex, a line break, then JSON.
import { createHash } from 'node:crypto';
import { readdir, readFile, rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { codeOf, messageOf } from '../../../base/errors.ts';
import { replacePrivately } from '../../../base/files.ts';
import type { Log } from '../../../base/log.ts';

export const digestOf = (data: string | Buffer): string => createHash('sha256').update(data).digest('hex');

export class KeptFile<T> {
  private readonly path: string;
  private readonly log: Log;
  private digest: string | undefined;
  private isFailing = false;
  private isSwept = false;

  constructor(path: string, log: Log) {
    this.path = path;
    this.log = log;
  }

  /** Nothing if there is none, or it is damaged. */
  async read(): Promise<T | undefined> {
    const { path } = this;
    let bytes: Buffer;
    try {
      bytes = await readFile(path);
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined;
      throw new Error(`cannot use ${path} (${messageOf(error)}): check its permissions and the disk`);
    }
    const body = bytes.subarray(bytes.indexOf('\n') + 1);
    const digest = digestOf(body);
    if (bytes.toString('latin1', 0, digest.length) !== digest) {
      this.log.error('a file of this node is damaged, so it is not used', { file: path });
      return undefined;
    }
    this.digest = digest;
    return JSON.parse(body.toString());
  }

  /** One call at a time. Resolves with whether it is on disk; a failure is logged once. */
  async write(record: T): Promise<boolean> {
    const body = JSON.stringify(record);
    const digest = digestOf(body);
    if (digest === this.digest) return true;
    try {
      if (!this.isSwept) await this.sweep();
      await replacePrivately(this.path, `${digest}\n${body}`);
      this.digest = digest;
      if (this.isFailing) this.log.info('a file of this node is being saved again', { file: this.path });
      this.isFailing = false;
    } catch (error) {
      if (!this.isFailing)
        this.log.error('cannot save a file of this node', { file: this.path, cause: messageOf(error) });
      this.isFailing = true;
    }
    return !this.isFailing;
  }

  /** A crash in the middle of a write leaves its draft. */
  private async sweep(): Promise<void> {
    const [folder, prefix] = [dirname(this.path), `${basename(this.path)}.`];
    for (const name of await readdir(folder)) {
      if (name.startsWith(prefix) && name.endsWith('.tmp')) await rm(join(folder, name), { force: true });
    }
    this.isSwept = true;
  }
}
