// Requests and responses apart from the version of HTTP that carries them.
import type { IncomingMessage, OutgoingMessage } from 'node:http';
import type { Http2Stream, OutgoingHttpHeaders } from 'node:http2';
import { Readable, type Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { connectionLost, RequestStream } from '../../carriers/http2/stream.ts';
import { IGNORE, type Stream } from '../../net/stream.ts';
import { endToEnd, type Field } from '../../protocols/http/codec.ts';
import type { HttpHeaders } from '../../routing/scripts/hooks.ts';

const NO_BYTES = Buffer.alloc(0);

/** It fails if it is cut short. Its trailers are there once it has ended. */
export type BodyStream = Readable & { trailers: AnyHeaders };
type AnyHeaders = Readonly<Record<string, string | number | readonly string[] | undefined>>;

export interface Message {
  /** From `passable`. */
  readonly headers: HttpHeaders;
  /** Its Content-Length, which is kept apart so that no script can part a body from it. */
  readonly length?: string | undefined;
  readonly body?: Buffer | BodyStream | undefined;
}

export interface Request extends Message {
  readonly method: string;
  readonly authority: string;
  readonly path: string;
  /** The protocols that it offers to switch to. */
  readonly upgrade?: string | undefined;
}

export interface Response extends Message {
  readonly status: number;
  /** With status 101. */
  readonly switched?: { readonly protocol: string; readonly stream: Stream };
}

/** An answer of our own. Its message goes to the client. */
export class Refusal extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

/** Without what concerns one hop. Alt-Svc would lead the client to a port or a protocol that is not intercepted. */
export function passable(headers: AnyHeaders): Record<string, string | string[]> {
  const named = Object.keys(headers).filter((name) => !/^(:.*|host|expect|http2-settings|alt-svc)$/.test(name));
  const kept = endToEnd(named.map((name): Field => [name, String(headers[name])]));
  return Object.fromEntries(kept.map(([name, text]) => [name, Array.isArray(headers[name]) ? headers[name] : text]));
}

export function headersToSend({ headers, length }: Message): OutgoingHttpHeaders {
  return { ...(headers as OutgoingHttpHeaders), ...(length !== undefined && { 'content-length': length }) };
}

export function messageOfHttp1(message: IncomingMessage): Message {
  message.on('error', () => {});
  return { headers: passable(message.headers), length: message.headers['content-length'], body: message };
}

/** `RequestStream` tells a reset from an end, which Node's own stream does not. Writes go to `request` itself. */
export function bodyOfHttp2(request: Http2Stream, wire: Stream): BodyStream {
  const stream = new RequestStream(request, wire);
  const body = Object.assign(new Readable({ read: () => stream.resume() }), { trailers: {} });
  body.on('error', () => {});
  request.on('trailers', (trailers) => {
    body.trailers = trailers;
  });
  // A peer that has said all may decline the rest of what we send.
  request.on('aborted', () => request.rstCode || stream.end());
  stream.attach({
    ...IGNORE,
    onData: (bytes) => void (body.push(Buffer.from(bytes)) || stream.pause()),
    onEnd: () => void body.push(null),
    onClose: (error) => void (stream.ended || body.destroy(error ?? connectionLost())),
  });
  return body;
}

/** Does not end `to`. If that closes first, the rest of the body is dropped. */
async function pour(body: BodyStream, to: Writable): Promise<void> {
  to.once('close', () => body.unpipe(to).resume());
  body.pipe(to, { end: false });
  await finished(body);
}

/** Sends the head at once. Rejects, without ending `to`, if the body is cut short. */
export async function sendHttp1Body({ body }: Message, to: OutgoingMessage): Promise<void> {
  if (!(body instanceof Readable)) return void to.end(body ?? NO_BYTES);
  // flushHeaders() would re-encode header bytes above 127.
  to.write(NO_BYTES);
  await pour(body, to);
  to.addTrailers(passable(body.trailers));
  to.end();
}

/** How an HTTP/2 stream is opened for `sendHttp2Body`. */
export const http2Framing = ({ body }: Message): { endStream: boolean; waitForTrailers: boolean } => ({
  endStream: body === undefined,
  waitForTrailers: body instanceof Readable,
});

export async function sendHttp2Body({ body }: Message, to: Http2Stream): Promise<void> {
  if (body === undefined) return;
  if (!(body instanceof Readable)) return void to.end(body);
  to.once('wantTrailers', () => {
    try {
      to.sendTrailers(passable(body.trailers));
    } catch (error) {
      to.destroy(error as Error);
    }
  });
  await pour(body, to);
  to.end();
}
