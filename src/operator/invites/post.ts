import { type Fetched, type FetchOptions, fetchVia } from '../../carriers/fetch.ts';
import { withTimeout } from '../../net/cancellation.ts';
import { createDirect } from '../../net/direct.ts';
import { createSystemResolver } from '../../routing/dns/system.ts';
import { MAX_BODY_BYTES } from './refusal.ts';

const TIMEOUT_MS = 30_000;

/** On a connection of its own. No redirect is followed, since `text` holds a code. */
export function post(url: string, text: string, options: Pick<FetchOptions, 'headers' | 'pin'>): Promise<Fetched> {
  const resolver = createSystemResolver();
  const request = { ...options, method: 'POST', body: Buffer.from(text), maxBytes: MAX_BODY_BYTES };
  return withTimeout(TIMEOUT_MS, undefined, (cancellation) =>
    fetchVia(createDirect(resolver), url, { ...request, cancellation }),
  ).finally(() => resolver.close());
}
