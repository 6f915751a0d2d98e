// One plain request and its response, on a connection to the target that serves no other.
import { type ClientRequest, type IncomingMessage, type OutgoingMessage, request as startRequest } from 'node:http';
import type { Duplex } from 'node:stream';
import { finished } from 'node:stream/promises';
import { DuplexStream, toDuplex } from '../../net/duplex.ts';
import { NetError } from '../../net/errors.ts';
import type { Stream } from '../../net/stream.ts';
import { endToEnd, type Field, type Head, MAX_HEAD_BYTES, type Resource } from './codec.ts';

/** For any other method, node:http would send a request that has no length as chunked. */
const USUALLY_BODILESS = ['GET', 'HEAD', 'DELETE', 'OPTIONS', 'TRACE'];
const NO_BYTES = Buffer.alloc(0);

/** Pairs up node:http's flat list of names and values. */
export function toFields(raw: string[]): Field[] {
  return raw.flatMap((name, at): Field[] => (at % 2 === 0 ? [[name, raw[at + 1] ?? '']] : []));
}

/** Takes a connection back from node:http, which has read `early` beyond the head. */
export function takeOver(socket: Duplex, early: Buffer): Stream {
  const stream = new DuplexStream(socket);
  stream.unread(early);
  return stream;
}

/** Content-Length comes last because node:http re-encodes a Content-Disposition that follows it. */
export function fieldsToPass(message: IncomingMessage): Field[] {
  const length = message.headers['content-length'];
  const fields = endToEnd(toFields(message.rawHeaders));
  return length === undefined ? fields : [...fields, ['Content-Length', length]];
}

export function responseHead(status: { statusCode?: number; statusMessage?: string }, fields: Field[]): Head {
  return { line: `HTTP/1.1 ${status.statusCode} ${status.statusMessage}`, fields };
}

export function upgradeFields({ headers }: IncomingMessage): Field[] {
  return [
    ['Connection', 'Upgrade'],
    ['Upgrade', headers.upgrade ?? ''],
  ];
}

function requestFields(request: IncomingMessage, authority: string, upgrade: boolean): Field[] {
  const fields = fieldsToPass(request).filter(([name]) => name.toLowerCase() !== 'host');
  const { 'transfer-encoding': coding, 'content-length': length } = request.headers;
  if (coding) fields.push(['Transfer-Encoding', coding]);
  else if (!length && !USUALLY_BODILESS.includes(request.method ?? '')) fields.push(['Content-Length', '0']);
  return [['Host', authority], ...fields, ...(upgrade ? upgradeFields(request) : [['Connection', 'close'] as Field])];
}

/** Sends the head of `to` at once, then the body and the trailers of `from`. Rejects if the body is cut short. */
export async function passBody(from: IncomingMessage, to: OutgoingMessage): Promise<void> {
  // flushHeaders() would re-encode header bytes above 127.
  to.write(NO_BYTES);
  from.pipe(to, { end: false });
  await finished(from);
  to.addTrailers(endToEnd(toFields(from.rawTrailers)));
  to.end();
}

export interface Answer {
  readonly response: IncomingMessage;
  /** The connection to the target, if that has switched protocols. */
  readonly switched?: Stream;
}

export interface Exchange {
  readonly outgoing: ClientRequest;
  readonly answer: Promise<Answer>;
}

export function exchange(request: IncomingMessage, resource: Resource, upstream: Stream, upgrade: boolean): Exchange {
  const outgoing = startRequest({
    createConnection: () => toDuplex(upstream).on('error', () => {}),
    method: request.method,
    // Without a path, OPTIONS is about the whole server (RFC 9112, section 3.2.4).
    path: request.method === 'OPTIONS' && /^http:\/\/[^/?]+$/i.test(request.url ?? '') ? '*' : resource.path,
    headers: requestFields(request, resource.authority, upgrade).flat(),
    maxHeaderSize: MAX_HEAD_BYTES,
  });
  const answer = answerTo(outgoing, upgrade);
  passBody(request, outgoing).catch((error) => upstream.abort(error));
  return { outgoing, answer };
}

/** To be called at once on a new request. A response that is cut short fails. */
export function answerTo(outgoing: ClientRequest, upgrade: boolean): Promise<Answer> {
  outgoing.maxHeadersCount = 0;
  return new Promise((resolve, reject) => {
    outgoing.on('error', reject);
    outgoing.on('close', () => reject(new NetError('ECONNRESET', 'the target closed without a response')));
    outgoing.on('response', (response) => {
      // node:http would take a reset for the end of a body that has no length.
      outgoing.on('error', (error) => response.complete || response.destroy(error));
      response.on('error', () => {});
      const coding = response.headers['transfer-encoding']?.toLowerCase() ?? 'chunked';
      if ((response.statusCode ?? 0) >= 200 && coding === 'chunked') resolve({ response });
      else reject(new NetError('EPROTO', 'the target used a protocol or a transfer coding that was not offered'));
    });
    if (upgrade)
      outgoing.on('upgrade', (response, socket, early) => resolve({ response, switched: takeOver(socket, early) }));
  });
}
