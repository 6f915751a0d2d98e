// A list from a URL.
import { join } from 'node:path';
import { ConfigError } from '../../base/errors.ts';
import { parseDuration } from '../../base/units.ts';
import { fetchVia } from '../../carriers/fetch.ts';
import { KeptCopy } from '../../carriers/kept-copy.ts';
import { withTimeout } from '../../net/cancellation.ts';
import { type Entries, MAX_LIST_BYTES, parseList } from './list-text.ts';
import type { List, ListContext } from './lists.ts';
import type { ListOptions } from './schema.ts';

const FETCH_TIMEOUT_MS = 120_000;

type Options = ListOptions & { readonly url: string };

/** An error page or an empty answer must not replace a good copy. */
async function parseCopy(bytes: Buffer): Promise<Entries> {
  const entries = await parseList(bytes);
  if (entries.goodLines > entries.badLines) return entries;
  throw new Error(entries.badLines > 0 ? `it is no list: see lines ${entries.badLineNumbers}` : 'it is empty');
}

export async function openFetchedList(name: string, options: Options, context: ListContext): Promise<List> {
  const { url, via, refresh = '1d' } = options;
  const { log, stateFolder } = context;
  if (!/^https?:\/\//i.test(url) || !URL.canParse(url)) {
    throw new ConfigError(['url'], 'this has to be an https:// or http:// URL');
  }
  const copy = new KeptCopy({
    kind: 'a list',
    url,
    refreshMs: parseDuration(refresh),
    folder: stateFolder && join(stateFolder, 'lists'),
    log,
    async download(closing) {
      const { status, body } = await withTimeout(FETCH_TIMEOUT_MS, closing, (cancellation) =>
        fetchVia(context.outbound(via), url, { cancellation, maxBytes: MAX_LIST_BYTES, followsRedirects: true }),
      );
      if (status !== 200) throw new Error(`the server answered with status ${status}`);
      return body;
    },
    read: parseCopy,
    arrived({ goodLines, badLines, badLineNumbers }) {
      log.info('fetched a list', { entries: goodLines });
      if (badLines > 0) log.warn('skipped lines that are no name or network', { lines: badLineNumbers });
    },
  });
  await copy.restore();
  return {
    name,
    get entries() {
      return copy.value;
    },
    get arrival() {
      return copy.arrival;
    },
    start: () => copy.start(),
    close: () => copy.close(),
  };
}
