// The file of fake addresses. A line is "address time name checksum", and overrules those before it.
import { statSync } from 'node:fs';
import { appendFile } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { codeOf } from '../../base/errors.ts';
import { readTextHead, replacePrivately, whyUnreadable } from '../../base/files.ts';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';

const FILE = 'fake-names';
/** The file is written anew once it has this many lines more than twice the names. */
const SPARE_LINES = 1024;
/** More than the most lines at their longest. */
const MAX_FILE_BYTES = 48 * 1024 * 1024;

export interface Lease {
  /** The IPv4 address, as a number. */
  readonly address: number;
  readonly name: string;
  readonly savedAt: number;
}

function lineOf({ address, savedAt, name }: Lease): string {
  const text = `${address} ${savedAt} ${name}`;
  return `${text} ${crc32(text)}\n`;
}

function leaseIn(line: string): Lease | undefined {
  const [address, savedAt, name = ''] = line.trim().split(' ');
  const lease = { address: Number(address), savedAt: Number(savedAt), name };
  return lineOf(lease) === `${line.trim()}\n` ? lease : undefined;
}

export class FakeJournal {
  private readonly file: string;
  private readonly current: ReadonlyMap<string, Lease>;
  private readonly log: Log;
  private readonly warn: Log['warn'];
  /** In the file. Infinity while it is not fit to be added to. */
  private lines = Infinity;
  /** What the next write takes. */
  private readonly unsaved = new Set<Lease>();
  private lastWrite: Promise<void> = Promise.resolve();

  constructor(stateFolder: string, current: ReadonlyMap<string, Lease>, log: Log) {
    this.file = join(stateFolder, FILE);
    this.current = current;
    this.log = log;
    this.warn = throttled(log.warn);
  }

  /** The good lines, oldest first. */
  read(): Lease[] {
    const { file, log } = this;
    try {
      const lines = readTextHead(file, MAX_FILE_BYTES).split('\n');
      if (lines.at(-1) === '') lines.pop();
      else lines.push('');
      const leases = lines.flatMap((line) => leaseIn(line) ?? []);
      if (leases.length < lines.length) {
        log.warn('the file of fake addresses is damaged: clients have to look some names up again', { file });
      } else if ((statSync(file).mode & 0o077) === 0) this.lines = lines.length;
      return leases;
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') log.warn('cannot read the fake addresses', { file, cause: whyUnreadable(error) });
      return [];
    }
  }

  /** Resolves once `lease` is on the disk, or that has failed. All that come during one write share the next. */
  save(lease: Lease): Promise<void> {
    if (this.unsaved.size === 0) this.lastWrite = this.lastWrite.then(() => this.write());
    this.unsaved.add(lease);
    return this.lastWrite;
  }

  private async write(): Promise<void> {
    const isAnew = this.lines > 2 * this.current.size + SPARE_LINES;
    const lines = Array.from(isAnew ? this.current.values() : this.unsaved, lineOf);
    this.unsaved.clear();
    try {
      if (isAnew) await replacePrivately(this.file, lines.join(''));
      else await appendFile(this.file, lines.join(''), { mode: 0o600, flush: true });
      this.lines = (isAnew ? 0 : this.lines) + lines.length;
    } catch (error) {
      this.lines = Infinity;
      this.warn('cannot save the fake addresses: a restart will forget them', {
        file: this.file,
        cause: codeOf(error),
      });
    }
  }
}
