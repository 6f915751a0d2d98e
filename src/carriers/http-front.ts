// The first HTTP/1 request of a connection: it is either a carrier's, or the site's.
import { NetError } from '../net/errors.ts';
import { discard, type Parsed } from '../net/gather.ts';
import type { Arrival } from '../net/inbound.ts';
import { gatherOpening } from '../net/opening.ts';
import type { Stream } from '../net/stream.ts';
import { encodeHead, type Field, readHead } from '../protocols/http/codec.ts';

const MAX_HEAD_BYTES = 16 * 1024;
/** How a request line may begin. Anything else is passed on at once, since it may be another protocol's opening. */
const LINE_SO_FAR = /^[A-Z]{1,16}( (\/[!-~]*( [HTP/1.0]{0,8}(\r?\n|\r?$)|$)|$)|$)/;

export interface FrontRequest {
  readonly method: string;
  /** As it was sent, without the query. */
  readonly path: string;
  /** Without its "?". */
  readonly query: string;
  readonly fields: Field[];
}

function readRequest(bytes: Buffer): Parsed<FrontRequest> | undefined {
  if (!LINE_SO_FAR.test(bytes.toString('latin1', 0, 2048))) throw new NetError('EPROTO', 'this is no HTTP request');
  const head = readHead(bytes);
  if (!head) return undefined;
  const [, method, path, query = ''] = /^(\w+) ([^\s?]+)(?:\?(\S*))? HTTP\/1\.[01]$/.exec(head.value.line) ?? [];
  if (!method || !path) throw new NetError('EPROTO', 'the request line is malformed');
  return { value: { method, path, query, fields: head.value.fields }, end: head.end };
}

/**
 * Reads a request's head and resolves with what `claim` makes of it. The stream is then paused, and what followed the
 * head is delivered next. If `claim` returns nothing, or there is no valid head, the connection has been dealt with:
 * it went to the fallback with every byte (which may be the next inbound on a shared port), or got a bare 404.
 *
 * A carrier that answers must take `fallBack` from the arrival that it passes inwards: see `amendArrival`.
 */
export async function claimRequest<T>(
  stream: Stream,
  arrival: Arrival,
  claim: (request: FrontRequest) => T | undefined,
): Promise<T | undefined> {
  const { value: request, read } = await gatherOpening(stream, arrival, MAX_HEAD_BYTES, readRequest);
  if (stream.closed) return undefined;
  const claimed = request && claim(request);
  if (claimed !== undefined) return claimed;
  if (arrival.fallBack) arrival.fallBack(stream, read);
  else {
    const fields: Field[] = [
      ['Content-Length', '0'],
      ['Connection', 'close'],
    ];
    stream.write(encodeHead({ line: `HTTP/1.1 ${request ? '404 Not Found' : '400 Bad Request'}`, fields }));
    stream.end();
    discard(stream);
  }
  return undefined;
}
