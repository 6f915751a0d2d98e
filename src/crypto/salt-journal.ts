// Keeps a SaltFilter on disk. The file: magic(8) ‖ the filter's key(16) ‖ entries ever written(u64 LE), then a ring of
// entries: position(i32 LE) ‖ fingerprint(i32 LE). It holds no salt, address or time.
import { constants, readSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { messageOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { FILTER_KEY_BYTES, SaltFilter } from './salt-filter.ts';

const MAGIC = Buffer.from('wnsalts1');
const COUNT_AT = MAGIC.length + FILTER_KEY_BYTES;
const HEADER_BYTES = COUNT_AT + 8;
const ENTRY_BYTES = 8;
const ENTRIES_IN_A_READ = 8192;
const FLUSH_MS = 200;
/** Beyond this, while the disk fails or stalls, salts are remembered in memory alone. */
const MAX_UNWRITTEN_ENTRIES = 256 * 1024;

export class SaltJournal {
  readonly filter: SaltFilter;
  /** Told of what this process has added, as `takeAdded` gives it. */
  onCollected: ((words: Int32Array) => void) | undefined;
  private readonly file: FileHandle;
  private readonly log: Log;
  private written: number;
  private unwritten: number[] = [];
  private timer: NodeJS.Timeout | undefined;
  private watch: NodeJS.Timeout | undefined;
  private flushing: Promise<void> = Promise.resolve();
  private failing = false;

  /** With a `key`, a file that has another is begun anew. */
  static async open(path: string, capacity: number, log: Log, key?: Buffer): Promise<SaltJournal> {
    const file = await open(path, constants.O_RDWR | constants.O_CREAT, 0o600);
    try {
      const header = Buffer.alloc(HEADER_BYTES);
      const { bytesRead } = await file.read(header, 0, HEADER_BYTES, 0);
      const count = Number(header.readBigUInt64LE(COUNT_AT));
      if (bytesRead === HEADER_BYTES && header.subarray(0, MAGIC.length).equals(MAGIC) && Number.isSafeInteger(count)) {
        const stored = header.subarray(MAGIC.length, COUNT_AT);
        if (!key || key.equals(stored)) return new SaltJournal(file, new SaltFilter(capacity, stored), count, log);
      } else if (bytesRead > 0) log.warn('the replay history is damaged, so a new one starts', { file: path });
      const filter = new SaltFilter(capacity, key);
      await file.truncate(0);
      await file.write(Buffer.concat([MAGIC, filter.key], HEADER_BYTES), 0, HEADER_BYTES, 0);
      return new SaltJournal(file, filter, 0, log);
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  private constructor(file: FileHandle, filter: SaltFilter, written: number, log: Log) {
    this.file = file;
    this.filter = filter;
    this.written = written;
    this.log = log;
    this.load();
    filter.takeAdded();
    filter.onAdded = () => this.schedule();
  }

  /** For a filter that other threads add to, which cannot tell this one. */
  watchOtherThreads(): void {
    this.watch ??= setInterval(() => {
      this.collect();
      if (this.unwritten.length > 0) this.schedule(0);
    }, FLUSH_MS).unref();
  }

  /** Adds what another filter with the same key has collected. */
  learn(words: readonly number[]): void {
    for (let at = 0; at < words.length; at += 2) {
      const [position, fingerprint] = [words[at] as number, words[at + 1] as number];
      const isNew = this.filter.insert(position, fingerprint, false);
      if (isNew && this.unwritten.length < 2 * MAX_UNWRITTEN_ENTRIES) this.unwritten.push(position, fingerprint);
    }
    this.schedule();
  }

  async close(): Promise<void> {
    this.filter.onAdded = undefined;
    clearTimeout(this.timer);
    clearInterval(this.watch);
    await this.flushing;
    await this.flush();
    await this.file.close();
  }

  /** Where entry number `count` lies, and how many of `wanted` follow it before the ring wraps. */
  private span(count: number, wanted: number): { at: number; entries: number } {
    const slot = count % this.filter.capacity;
    return { at: HEADER_BYTES + slot * ENTRY_BYTES, entries: Math.min(wanted, this.filter.capacity - slot) };
  }

  private load(): void {
    const block = Buffer.allocUnsafe(ENTRIES_IN_A_READ * ENTRY_BYTES);
    let missing = 0;
    for (let count = Math.max(0, this.written - this.filter.capacity); count < this.written; ) {
      const { at, entries } = this.span(count, Math.min(this.written - count, ENTRIES_IN_A_READ));
      block.fill(0, readSync(this.file.fd, block, 0, entries * ENTRY_BYTES, at));
      for (let offset = 0; offset < entries * ENTRY_BYTES; offset += ENTRY_BYTES) {
        const fingerprint = block.readInt32LE(offset + 4);
        if (fingerprint === 0) missing++;
        else this.filter.insert(block.readInt32LE(offset), fingerprint);
      }
      count += entries;
    }
    if (missing > 0) this.log.warn('part of the replay history is missing', { salts: missing });
  }

  private collect(): void {
    const room = 2 * MAX_UNWRITTEN_ENTRIES - this.unwritten.length;
    const added = this.filter.takeAdded();
    for (const word of added.subarray(0, room)) this.unwritten.push(word);
    if (added.length > 0) this.onCollected?.(added);
  }

  private schedule(ms = FLUSH_MS): void {
    this.timer ??= setTimeout(() => {
      this.flushing = this.flush().then(() => {
        this.timer = undefined;
        this.collect();
        if (this.unwritten.length > 0 && this.filter.onAdded) this.schedule();
      });
    }, ms).unref();
  }

  private async flush(): Promise<void> {
    this.collect();
    const total = this.unwritten.length / 2;
    if (total === 0) return;
    const bytes = Buffer.allocUnsafe(total * ENTRY_BYTES);
    for (let i = 0; i < 2 * total; i++) bytes.writeInt32LE(this.unwritten[i] as number, 4 * i);
    try {
      for (let done = 0; done < total; ) {
        const { at, entries } = this.span(this.written + done, total - done);
        await this.write(bytes.subarray(done * ENTRY_BYTES, (done + entries) * ENTRY_BYTES), at);
        done += entries;
      }
      const count = Buffer.allocUnsafe(8);
      count.writeBigUInt64LE(BigInt(this.written + total));
      await this.write(count, COUNT_AT);
      await this.file.datasync();
      this.written += total;
      this.unwritten = this.unwritten.slice(2 * total);
      if (this.failing) this.log.info('the replay history is being saved again');
      this.failing = false;
    } catch (error) {
      if (!this.failing) this.log.error('cannot save the replay history', { cause: messageOf(error) });
      this.failing = true;
    }
  }

  private async write(bytes: Buffer, at: number): Promise<void> {
    const { bytesWritten } = await this.file.write(bytes, 0, bytes.length, at);
    if (bytesWritten < bytes.length) throw new Error('the disk took only part of a write');
  }
}
