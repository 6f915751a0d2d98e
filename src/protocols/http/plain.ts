// A connection that opened with a plain request. node:http parses it, and each request on it is routed by itself.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import { finished } from 'node:stream/promises';
import { asError, codeOf } from '../../base/errors.ts';
import { Cancellation } from '../../net/cancellation.ts';
import { toDuplex } from '../../net/duplex.ts';
import { discard } from '../../net/gather.ts';
import type { Flow } from '../../net/inbound.ts';
import { relay } from '../../net/relay.ts';
import type { Stream } from '../../net/stream.ts';
import { authenticate, type Client, carryOut, refuse } from '../proxy/client.ts';
import {
  encodeHead,
  encodeRefusal,
  endToEnd,
  HEAD_TOO_LONG,
  LOGIN_NEEDED,
  MALFORMED,
  type Refusal,
  type Resource,
  readBasic,
  readResource,
  refusal,
  refusalFor,
} from './codec.ts';
import { REPLIES, serveConnect } from './connect.ts';
import { exchange, fieldsToPass, passBody, responseHead, takeOver, toFields, upgradeFields } from './exchange.ts';
import { createParser, MAX_PIPELINED_REQUESTS } from './parser.ts';

const BAD_URL = refusal(400, 'This is a proxy: ask for an absolute http:// URL, or use CONNECT.');

function respond(response: ServerResponse, { status, reason, fields, body }: Refusal): void {
  response.writeHead(status, reason, fields.flat()).end(body);
}

class Connection {
  private readonly client: Client;
  private readonly socket: Duplex;
  private readonly closing = new Cancellation();
  private queue = Promise.resolve();
  /** Requests that are being served or wait for their turn. */
  private pending = 0;
  /** The latest request, until its turn comes. */
  private waiting: IncomingMessage | undefined;

  constructor(client: Client, socket: Duplex) {
    this.client = client;
    this.socket = socket;
    socket.on('error', (error) => this.closing.cancel(error));
    socket.on('close', () => this.closing.cancel());
  }

  onRequest(request: IncomingMessage, response: ServerResponse): void {
    if (request.httpVersion === '1.0') {
      // HTTP/1.0 has no chunks, whatever its headers say (RFC 9112, section 6.1).
      response.useChunkedEncodingByDefault = false;
      if (request.headers['transfer-encoding']) response.shouldKeepAlive = false;
    }
    this.waiting = request;
    this.enqueue(() => {
      if (this.waiting === request) this.waiting = undefined;
      return this.serveRequest(request, response);
    });
  }

  onConnect(request: IncomingMessage, early: Buffer): void {
    const client = { ...this.client, stream: takeOver(this.socket, early) };
    this.enqueue(() => serveConnect(client, request.url ?? '', toFields(request.rawHeaders)));
  }

  onUpgrade(request: IncomingMessage, early: Buffer): void {
    const client = { ...this.client, stream: takeOver(this.socket, early) };
    this.enqueue(() => this.serveUpgrade(client, request));
  }

  onMalformed(error: Error): void {
    // A refusal must not mix with a response, or pass for that of an earlier request.
    const mayAnswer = this.pending === 0 || (this.pending === 1 && this.waiting?.complete === false);
    if (!mayAnswer) this.socket.destroy(error);
    else if (this.socket.writable) {
      this.socket.end(encodeRefusal(codeOf(error) === 'HPE_HEADER_OVERFLOW' ? HEAD_TOO_LONG : MALFORMED));
    }
  }

  /** Pipelined requests take turns, so that one connection of a client holds at most one to a target. */
  private enqueue(serve: () => Promise<void>): void {
    if (++this.pending > MAX_PIPELINED_REQUESTS) this.socket.destroy();
    if (this.socket.destroyed) return;
    this.queue = this.queue
      .then(() => (this.socket.writable ? serve() : undefined))
      .catch((error) => this.client.stream.abort(asError(error)))
      .then(() => {
        this.pending--;
      });
  }

  private async examine(request: IncomingMessage): Promise<{ flow: Flow; resource: Resource } | Refusal> {
    const origin = await authenticate(this.client, readBasic(request.headers['proxy-authorization']));
    if (!origin) return LOGIN_NEEDED;
    const resource = readResource(request.url ?? '');
    return resource ? { flow: { ...origin, target: resource.target }, resource } : BAD_URL;
  }

  /** Lends `use` a connection to the target, which is aborted if `use` fails or the client goes away meanwhile. */
  private async withUpstream(flow: Flow, use: (upstream: Stream) => Promise<void>): Promise<void> {
    const upstream = await this.client.context.router.connect(flow, this.closing);
    const unlink = this.closing.onCancel((reason) => upstream.abort(reason));
    try {
      await use(upstream);
    } catch (error) {
      upstream.abort(asError(error));
      throw error;
    } finally {
      unlink();
    }
  }

  private async serveRequest(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { arrival, stream } = this.client;
    const verdict = await this.examine(request);
    if ('status' in verdict) {
      respond(response, verdict);
      return finished(response);
    }
    arrival.admit();
    try {
      await this.withUpstream(verdict.flow, (upstream) => this.pass(request, verdict.resource, upstream, response));
    } catch (error) {
      // Part of a response must not look like all of it.
      if (response.headersSent || stream.closed) throw error;
      respond(response, refusalFor(error));
    }
    // A target may answer before it has read the whole body.
    request.unpipe().resume();
    await finished(response);
    if (!stream.closed) arrival.dismiss();
  }

  private async pass(
    request: IncomingMessage,
    resource: Resource,
    upstream: Stream,
    to: ServerResponse,
  ): Promise<void> {
    const { outgoing, answer } = exchange(request, resource, upstream, false);
    outgoing.on('information', (interim) => {
      // Interim responses are optional, and dropping them keeps a flood from piling up before a slow client.
      if (request.httpVersion === '1.0' || this.socket.writableNeedDrain) return;
      if (interim.statusCode === 100) to.writeContinue();
      else this.socket.write(encodeHead(responseHead(interim, endToEnd(toFields(interim.rawHeaders)))));
    });
    const passEnd = (): void => {
      if (this.socket.readableEnded && outgoing.writableFinished && this.pending === 1) upstream.end();
    };
    outgoing.on('finish', passEnd);
    this.socket.on('end', passEnd);
    try {
      const { response } = await answer;
      to.sendDate = false;
      to.writeHead(response.statusCode ?? 0, response.statusMessage, fieldsToPass(response).flat());
      await passBody(response, to);
      upstream.close();
    } finally {
      this.socket.off('end', passEnd);
    }
  }

  private async serveUpgrade(client: Client, request: IncomingMessage): Promise<void> {
    const { stream, arrival } = client;
    const verdict = await this.examine(request);
    if ('status' in verdict) return refuse(stream, encodeRefusal(verdict));
    const upgrade = async (upstream: Stream): Promise<void> => {
      const { response, switched } = await exchange(request, verdict.resource, upstream, true).answer;
      if (switched) {
        stream.write(encodeHead(responseHead(response, [...fieldsToPass(response), ...upgradeFields(response)])));
        return relay(stream, switched);
      }
      // Declined. Nothing parses what the client sends next, so it must not reach this target: it may hold credentials.
      stream.write(encodeHead(responseHead(response, [...fieldsToPass(response), ['Connection', 'close']])));
      response.pipe(this.socket, { end: false });
      await finished(response).catch((error) => stream.abort(error));
      upstream.close();
      if (stream.closed) return;
      arrival.dismiss();
      stream.end();
      discard(stream);
    };
    return carryOut(client, REPLIES, () => this.withUpstream(verdict.flow, upgrade));
  }
}

export function servePlain(client: Client): void {
  if (client.stream.closed) return;
  const socket = toDuplex(client.stream);
  const connection = new Connection(client, socket);
  // The time limits are the engine's, through `arrival`.
  const server = Object.assign(createParser(), { httpAllowHalfOpen: true });
  for (const event of ['request', 'checkContinue', 'checkExpectation']) {
    server.on(event, (request: IncomingMessage, response: ServerResponse) => connection.onRequest(request, response));
  }
  server.on('connect', (request, _socket, early) => connection.onConnect(request, early));
  server.on('upgrade', (request, _socket, early) => connection.onUpgrade(request, early));
  server.on('clientError', (error) => connection.onMalformed(error));
  server.emit('connection', socket);
}
