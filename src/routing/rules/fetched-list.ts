// A list from a URL. The URL may hold a secret, so no message repeats it.
import { createHash, randomUUID } from 'node:crypto';
import * as fs from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ConfigError, codeOf, messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { parseDuration } from '../../base/units.ts';
import { fetchVia } from '../../carriers/fetch.ts';
import { Cancellation, withTimeout } from '../../net/cancellation.ts';
import { type Entries, MAX_LIST_BYTES, parseList } from './list-text.ts';
import type { List, ListContext } from './lists.ts';
import type { ListOptions } from './schema.ts';

const FETCH_TIMEOUT_MS = 120_000;
/** For how long after the start traffic waits for the first copy, before it is refused. */
const PATIENCE_MS = 10_000;
/** Doubles after each failure. */
const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 300_000;

type Options = ListOptions & { readonly url: string };

/** An error page or an empty answer must not replace a good copy. */
async function parseCopy(bytes: Buffer): Promise<Entries> {
  const entries = await parseList(bytes);
  if (entries.goodLines > entries.badLines) return entries;
  throw new Error(entries.badLines > 0 ? `it is no list: see lines ${entries.badLineNumbers}` : 'it is empty');
}

class FetchedList implements List {
  readonly name: string;
  entries: Entries | undefined;
  arrival: Promise<void> | undefined;
  private readonly options: Options;
  private readonly context: ListContext;
  private readonly log: Log;
  private readonly refreshMs: number;
  private readonly copyPath: string | undefined;
  private readonly closing = new Cancellation();
  private savedAt = -Infinity;
  private retryMs = FIRST_RETRY_MS;
  private timer: NodeJS.Timeout | undefined;
  private endWait: (() => void) | undefined;

  constructor(name: string, options: Options, context: ListContext) {
    this.name = name;
    this.options = options;
    this.context = context;
    this.log = context.log;
    this.refreshMs = parseDuration(options.refresh ?? '1d');
    const digest = createHash('sha256').update(options.url).digest('hex').slice(0, 32);
    this.copyPath = context.stateFolder && join(context.stateFolder, 'lists', `${digest}.txt`);
  }

  async restore(): Promise<void> {
    if (!this.copyPath) return;
    try {
      const { mtimeMs } = await fs.stat(this.copyPath);
      this.entries = await parseCopy(await fs.readFile(this.copyPath));
      this.savedAt = mtimeMs;
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') this.log.warn('cannot use the saved copy of a list', { cause: messageOf(error) });
    }
  }

  start(): void {
    if (!this.entries) this.beginWait();
    // A clock that was set back must not put the next fetch off by more than one interval.
    this.fetchIn(Math.min(Math.max(this.savedAt + this.refreshMs - Date.now(), 0), this.refreshMs));
  }

  close(): void {
    clearTimeout(this.timer);
    this.closing.cancel();
    this.endWait?.();
  }

  private beginWait(): void {
    this.arrival = new Promise((resolve) => {
      const timer = setTimeout(() => this.endWait?.(), PATIENCE_MS);
      this.endWait = () => {
        clearTimeout(timer);
        this.arrival = undefined;
        resolve();
      };
    });
  }

  private fetchIn(ms: number): void {
    if (!this.closing.reason) this.timer = setTimeout(() => this.refresh(), ms).unref();
  }

  private async refresh(): Promise<void> {
    try {
      const bytes = await this.download();
      this.entries = await parseCopy(bytes);
      this.endWait?.();
      const { goodLines, badLines, badLineNumbers } = this.entries;
      this.log.info('fetched a list', { entries: goodLines });
      if (badLines > 0) this.log.warn('skipped lines that are no name or network', { lines: badLineNumbers });
      await this.save(bytes);
      this.retryMs = FIRST_RETRY_MS;
      this.fetchIn(this.refreshMs);
    } catch (error) {
      if (this.closing.reason) return;
      const fields = { cause: messageOf(error) };
      if (this.entries) this.log.warn('cannot fetch a list: the last good copy stays in use', fields);
      else this.log.error('cannot fetch a list: whatever depends on it is refused until it arrives', fields);
      this.endWait?.();
      this.fetchIn(Math.min(this.retryMs, this.refreshMs));
      this.retryMs = Math.min(2 * this.retryMs, LONGEST_RETRY_MS);
    }
  }

  private async download(): Promise<Buffer> {
    const { url, via } = this.options;
    const { status, body } = await withTimeout(FETCH_TIMEOUT_MS, this.closing, (cancellation) =>
      fetchVia(this.context.outbound(via), url, { cancellation, maxBytes: MAX_LIST_BYTES, followsRedirects: true }),
    );
    if (status !== 200) throw new Error(`the server answered with status ${status}`);
    return body;
  }

  /** The copy is replaced whole or not at all. */
  private async save(bytes: Buffer): Promise<void> {
    if (!this.copyPath || this.closing.reason) return;
    const draft = `${this.copyPath}.${randomUUID()}.tmp`;
    try {
      await fs.mkdir(dirname(draft), { recursive: true, mode: 0o700 });
      await fs.writeFile(draft, bytes, { mode: 0o600, flush: true });
      await fs.rename(draft, this.copyPath);
    } catch (error) {
      this.log.warn('cannot save a copy of a list', { cause: messageOf(error) });
      await fs.rm(draft, { force: true }).catch(() => {});
    }
  }
}

export async function openFetchedList(name: string, options: Options, context: ListContext): Promise<List> {
  if (!/^https?:\/\//i.test(options.url) || !URL.canParse(options.url)) {
    throw new ConfigError(['url'], 'this has to be an https:// or http:// URL');
  }
  const list = new FetchedList(name, options, context);
  await list.restore();
  return list;
}
