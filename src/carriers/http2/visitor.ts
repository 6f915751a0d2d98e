// A visitor's HTTP/2 request, put to the site in HTTP/1.1.
import { type IncomingHttpHeaders, type OutgoingHttpHeaders, request as sendRequest } from 'node:http';
import type { ServerHttp2Stream } from 'node:http2';
import { toDuplex } from '../../net/duplex.ts';
import { discard } from '../../net/gather.ts';
import type { Stream } from '../../net/stream.ts';
import { endToEnd } from '../../protocols/http/codec.ts';

/** The body passes unchanged, so its length does too. Node refuses to send `http2-settings`. */
function passedOn(headers: IncomingHttpHeaders): OutgoingHttpHeaders {
  const entries = Object.entries(headers).filter(([name]) => !name.startsWith(':') && name !== 'http2-settings');
  const kept = new Set(endToEnd(entries.map(([name, value]) => [name, String(value)])).map(([name]) => name));
  return Object.fromEntries(entries.filter(([name]) => kept.has(name) || name === 'content-length'));
}

const canRespond = (request: ServerHttp2Stream): boolean =>
  !request.destroyed && !request.closed && !request.headersSent;

/** An answer without a body. `bodies` is the request's stream. */
export function decline(request: ServerHttp2Stream, bodies: Stream, status: number): void {
  if (canRespond(request)) request.respond({ ':status': status }, { endStream: true });
  bodies.end();
  discard(bodies);
}

/** `site` is a connection for this request alone. */
export function askSite(request: ServerHttp2Stream, headers: IncomingHttpHeaders, bodies: Stream, site: Stream): void {
  const { ':method': method, ':path': path, ':authority': host = headers.host } = headers as Record<string, string>;
  // `:authority` wins over a Host field (RFC 9113, section 8.3.1).
  const fields = Object.assign({ host: '' }, passedOn(headers), { host: host ?? '' });
  if (!request.endAfterHeaders && !headers['content-length']) Object.assign(fields, { 'transfer-encoding': 'chunked' });
  const visitor = toDuplex(bodies).on('error', () => site.abort());
  const socket = toDuplex(site).on('error', () => {});
  visitor.on('close', () => site.close());

  function fail(status: number): void {
    site.abort();
    if (canRespond(request)) decline(request, bodies, status);
    else if (!visitor.writableEnded) bodies.abort();
  }

  try {
    const asked = sendRequest({ method, path, headers: fields, createConnection: () => socket }, (answer) => {
      try {
        request.respond({ ...passedOn(answer.headers), ':status': answer.statusCode });
      } catch {
        return fail(502);
      }
      // Node has ended the response itself where it may have no body.
      if (request.writableEnded) visitor.end();
      else answer.pipe(visitor);
      answer.on('error', () => fail(502)).resume();
    });
    let isAnswered = false;
    asked.once('response', () => {
      isAnswered = true;
    });
    asked.on('error', () => {});
    asked.on('close', () => (isAnswered ? visitor.unpipe(asked).resume() : fail(502)));
    // A site may answer before any of the body has come. flushHeaders() would re-encode header bytes above 127.
    asked.write(Buffer.alloc(0));
    visitor.pipe(asked);
  } catch {
    fail(400);
  }
}
