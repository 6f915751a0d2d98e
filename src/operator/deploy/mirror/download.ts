import { closeSync, openSync, writeFileSync } from 'node:fs';
import { fetchVia } from '../../../carriers/fetch.ts';
import { withTimeout } from '../../../net/cancellation.ts';
import { createDirect } from '../../../net/direct.ts';
import { createSystemResolver } from '../../../routing/dns/system.ts';

export interface Bounds {
  /** Of one file. */
  readonly maxBytes: number;
  /** The longest wait for a file's first or next bytes. */
  readonly stallMs: number;
  /** For all the downloads together. */
  readonly totalMs: number;
}

export const BOUNDS: Bounds = { maxBytes: 512 * 1024 * 1024, stallMs: 30_000, totalMs: 30 * 60_000 };

/** Writes as it receives, since a small server has less memory than an installer has bytes. */
export async function download(url: string, path: string, { maxBytes, stallMs, totalMs }: Bounds): Promise<void> {
  if (totalMs <= 0) throw new Error('the time for downloads is used up');
  const file = openSync(path, 'wx');
  const resolver = createSystemResolver();
  try {
    const { status } = await withTimeout(totalMs, undefined, (cancellation) => {
      const stall = setTimeout(() => cancellation.cancel(new Error(`nothing came for ${stallMs} ms`)), stallMs);
      function sink(chunk: Buffer): void {
        writeFileSync(file, chunk);
        stall.refresh();
      }
      const options = { cancellation, maxBytes, sink, followsRedirects: true };
      return fetchVia(createDirect(resolver), url, options).finally(() => clearTimeout(stall));
    });
    if (status !== 200) throw new Error(`the site answered with status ${status}`);
  } finally {
    resolver.close();
    closeSync(file);
  }
}
