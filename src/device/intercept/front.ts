// The server that an intercepted client talks to, in HTTP/1.1 or HTTP/2.
import { ServerResponse } from 'node:http';
import { type IncomingHttpHeaders, performServerHandshake, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { asError } from '../../base/errors.ts';
import { tendSession } from '../../carriers/http2/stream.ts';
import { Cancellation } from '../../net/cancellation.ts';
import { toDuplex } from '../../net/duplex.ts';
import { relay } from '../../net/relay.ts';
import type { Stream } from '../../net/stream.ts';
import { encodeHead, type Field } from '../../protocols/http/codec.ts';
import { takeOver } from '../../protocols/http/exchange.ts';
import { createParser, MAX_PIPELINED_REQUESTS, ParsedRequest } from '../../protocols/http/parser.ts';
import { answer, type Conversation } from './exchange.ts';
import {
  bodyOfHttp2,
  headersToSend,
  http2Framing,
  messageOfHttp1,
  passable,
  type Request,
  type Response,
  sendHttp1Body,
  sendHttp2Body,
} from './message.ts';
import { HTTP2_OPTIONS } from './upstream.ts';

class InterceptedRequest extends ParsedRequest {
  /** After a switch to one of these, no script would see a request. */
  protected override mayUpgrade(): boolean {
    return super.mayUpgrade() && !/\b(h2c?|http|tls)\b/i.test(this.headers.upgrade ?? '');
  }
}

function requestOf(incoming: ParsedRequest): Request {
  const { method = '', url: path = '', hasBody } = incoming;
  const message = messageOfHttp1(incoming);
  // Two Hosts name no host.
  const authority = String(incoming.headersDistinct.host ?? '');
  const upgrade = incoming.upgrade ? incoming.headers.upgrade : undefined;
  return { ...message, body: hasBody ? message.body : undefined, method, authority, path, upgrade };
}

async function respond(response: Response, to: ServerResponse): Promise<void> {
  to.sendDate = false;
  // Content-Length must come last, or node:http re-encodes a Content-Disposition that follows it.
  to.writeHead(response.status, headersToSend(response));
  await sendHttp1Body(response, to);
}

class Http1Connection {
  private readonly conversation: Conversation;
  private readonly socket: Duplex;
  private readonly closing = new Cancellation();
  private queue = Promise.resolve();
  private pending = 0;

  constructor(conversation: Conversation, socket: Duplex) {
    this.conversation = conversation;
    this.socket = socket;
    socket.on('error', (error) => this.closing.cancel(error));
    socket.on('close', () => this.closing.cancel());
  }

  onRequest(incoming: ParsedRequest, to: ServerResponse): void {
    this.enqueue(async (over) => {
      to.once('close', () => over.cancel());
      const coding = incoming.headers['transfer-encoding']?.toLowerCase() ?? 'chunked';
      if (coding === 'chunked') await respond(await answer(this.conversation, requestOf(incoming), over), to);
      else to.writeHead(501).end();
      // The answer may have come before the whole request.
      over.onCancel(() => incoming.unpipe().resume());
    });
  }

  onUpgrade(incoming: ParsedRequest, early: Buffer): void {
    const { socket } = this;
    this.enqueue(async (over) => {
      const response = await answer(this.conversation, requestOf(incoming), over);
      if (response.switched) {
        const fields = Object.entries(response.headers).flatMap(([name, values]) =>
          [values].flat().map((value): Field => [name, value]),
        );
        fields.push(['connection', 'Upgrade'], ['upgrade', response.switched.protocol]);
        socket.write(encodeHead({ line: 'HTTP/1.1 101 Switching Protocols', fields }));
        if (socket.destroyed) return response.switched.stream.abort();
        return relay(takeOver(socket, early), response.switched.stream);
      }
      // Nothing parses what the client sends next, so the connection ends here.
      const to = new ServerResponse(incoming);
      to.shouldKeepAlive = false;
      to.assignSocket(socket as Socket);
      socket.on('drain', () => to.emit('drain'));
      to.once('finish', () => socket.end().resume());
      await respond(response, to);
    });
  }

  /** Pipelined requests take turns. Each ends its turn by cancelling `over`. */
  private enqueue(serve: (over: Cancellation) => Promise<void>): void {
    if (++this.pending > MAX_PIPELINED_REQUESTS) this.socket.destroy();
    this.queue = this.queue.then(async () => {
      if (this.socket.destroyed) return;
      const over = new Cancellation();
      const unlink = this.closing.onCancel((reason) => over.cancel(reason));
      // Part of a response must not look like all of it.
      serve(over).catch((error) => this.socket.destroy(asError(error)));
      await new Promise((resolve) => over.onCancel(resolve));
      unlink();
      this.pending--;
    });
  }
}

export function serveHttp1(conversation: Conversation, wire: Stream): void {
  const socket = toDuplex(wire);
  const connection = new Http1Connection(conversation, socket);
  const server = createParser(InterceptedRequest);
  server.on('request', (incoming, to) => connection.onRequest(incoming, to as ServerResponse));
  server.on('upgrade', (incoming, _socket, early) => connection.onUpgrade(incoming, early));
  server.emit('connection', socket);
}

async function serveStream(
  conversation: Conversation,
  wire: Stream,
  stream: ServerHttp2Stream,
  headers: IncomingHttpHeaders,
): Promise<void> {
  const over = new Cancellation();
  stream.on('error', () => {}).once('close', () => over.cancel());
  const { ':method': method = '', ':path': path = '', ':authority': authority = headers.host ?? '' } = headers;
  const body = stream.endAfterHeaders ? undefined : bodyOfHttp2(stream, wire);
  if (headers.expect?.toLowerCase() === '100-continue') stream.additionalHeaders({ ':status': 100 });
  const request = { method, authority, path, headers: passable(headers), length: headers['content-length'], body };
  const response = await answer(conversation, request, over);
  // Node's types lack `sendDate`.
  const options = { ...http2Framing(response), sendDate: false };
  stream.respond({ ...headersToSend(response), ':status': response.status }, options);
  await sendHttp2Body(response, stream);
  // The answer may have come before the whole request.
  body?.unpipe().resume();
}

export function serveHttp2(conversation: Conversation, wire: Stream): void {
  const socket = toDuplex(wire);
  const session = performServerHandshake(socket, HTTP2_OPTIONS);
  tendSession(session, socket);
  session.on('error', () => wire.abort());
  session.on('stream', (stream, headers) => {
    serveStream(conversation, wire, stream as ServerHttp2Stream, headers).catch((error) =>
      stream.destroy(asError(error)),
    );
  });
}
