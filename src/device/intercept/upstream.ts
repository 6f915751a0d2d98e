// One client connection's way to the real host. Nothing is dialled until a request needs it.
import { Agent, type IncomingMessage, request as startRequest } from 'node:http';
import { type ClientHttp2Session, connect, constants } from 'node:http2';
import { type Duplex, Readable } from 'node:stream';
import { asError } from '../../base/errors.ts';
import { connectionLost, SESSION_OPTIONS, tendSession } from '../../carriers/http2/stream.ts';
import { Cancellation } from '../../net/cancellation.ts';
import { toDuplex } from '../../net/duplex.ts';
import type { Stream } from '../../net/stream.ts';
import { MAX_HEAD_BYTES } from '../../protocols/http/codec.ts';
import { answerTo } from '../../protocols/http/exchange.ts';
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

const MAX_IDLE_CONNECTIONS = 6;

/** Real sites send larger heads than our own carrier does. */
export const HTTP2_OPTIONS = {
  ...SESSION_OPTIONS,
  maxHeaderListPairs: 256,
  settings: { ...SESSION_OPTIONS.settings, maxHeaderListSize: MAX_HEAD_BYTES },
};

export interface Reach {
  readonly scheme: 'http' | 'https';
  /** In TLS, it resolves once the certificate has been verified. */
  dial(offersHttp2: boolean, cancellation: Cancellation): Promise<{ wire: Stream; isHttp2: boolean }>;
}

interface Http2Way {
  readonly session: ClientHttp2Session;
  readonly wire: Stream;
}

/** An idle connection that the host has ended must leave the pool. */
function destroy(this: Duplex): void {
  this.destroy();
}

/** Keeps connections that are no sockets, and so have no options to set. */
class Pool extends Agent {
  private readonly open: () => Promise<Stream>;

  constructor(open: () => Promise<Stream>) {
    super({ keepAlive: true, maxFreeSockets: MAX_IDLE_CONNECTIONS });
    this.open = open;
  }

  override createConnection(_options: unknown, done: (error: Error | null, socket: Duplex) => void): undefined {
    this.open().then(
      (wire) => {
        const socket = Object.assign(toDuplex(wire), { ref() {} });
        done(null, socket.on('error', () => {}).on('end', destroy));
      },
      (error) => done(asError(error), undefined as never),
    );
    return undefined;
  }

  override keepSocketAlive(): boolean {
    return true;
  }
}

export class Upstream {
  private readonly reach: Reach;
  private readonly closing = new Cancellation();
  private readonly pool = new Pool(() => this.openHttp1());
  private readonly sessions = new Set<ClientHttp2Session>();
  /** Until the host has declined it. */
  private triesHttp2: boolean;
  private http2: Promise<Http2Way | undefined> | undefined;
  /** The connection on which the host declined HTTP/2. */
  private spare: Stream | undefined;
  private hasAnswered = false;

  constructor(reach: Reach, triesHttp2: boolean) {
    this.reach = reach;
    this.triesHttp2 = triesHttp2;
  }

  /** `over` fires when the client has its answer or has gone, and ends whatever is left of the exchange. */
  async send(request: Request, over: Cancellation): Promise<Response> {
    // A host may close an idle connection just as it is used again.
    const mayRepeat = this.hasAnswered && !request.body && ['GET', 'HEAD'].includes(request.method);
    const response = await this.sendOnce(request, over).catch((error) => {
      if (mayRepeat && !over.reason) return this.sendOnce(request, over);
      throw error;
    });
    this.hasAnswered = true;
    return response;
  }

  close(): void {
    this.closing.cancel();
    this.spare?.close();
    this.pool.destroy();
    for (const session of this.sessions) session.destroy();
  }

  private async sendOnce(request: Request, over: Cancellation): Promise<Response> {
    const way = await this.currentHttp2();
    if (over.reason) throw over.reason;
    return way ? this.sendHttp2(way, request, over) : this.sendHttp1(request, over);
  }

  private async dial(offersHttp2: boolean): ReturnType<Reach['dial']> {
    const dialled = await this.reach.dial(offersHttp2, this.closing);
    if (this.closing.reason) dialled.wire.abort(this.closing.reason);
    if (dialled.wire.closed) throw dialled.wire.error ?? connectionLost();
    return dialled;
  }

  private async openHttp1(): Promise<Stream> {
    const { spare } = this;
    this.spare = undefined;
    return spare && !spare.closed ? spare : (await this.dial(false)).wire;
  }

  private async currentHttp2(): Promise<Http2Way | undefined> {
    if (!this.triesHttp2) return undefined;
    const known = this.http2;
    const way = await known?.catch(() => undefined);
    if (way && !way.session.closed && !way.session.destroyed) return way;
    if (this.triesHttp2 && this.http2 === known) this.http2 = this.openHttp2();
    return this.http2;
  }

  private async openHttp2(): Promise<Http2Way | undefined> {
    const { wire, isHttp2 } = await this.dial(true);
    if (!isHttp2) {
      this.triesHttp2 = false;
      this.spare = wire;
      return undefined;
    }
    const socket = toDuplex(wire);
    const session = connect('https://localhost', { ...HTTP2_OPTIONS, createConnection: () => socket });
    tendSession(session, socket);
    this.sessions.add(session);
    // Its streams get the error too.
    session.on('error', () => wire.abort());
    session.on('close', () => this.sessions.delete(session));
    return { session, wire };
  }

  private sendHttp2({ session, wire }: Http2Way, request: Request, over: Cancellation): Promise<Response> {
    const { method, authority, path } = request;
    const line = { ':method': method, ':scheme': this.reach.scheme, ':authority': authority, ':path': path };
    const stream = session.request({ ...line, ...headersToSend(request), te: 'trailers' }, http2Framing(request));
    const body = bodyOfHttp2(stream, wire);
    over.onCancel((reason) => stream.closed || stream.destroy(reason));
    sendHttp2Body(request, stream).catch((error) => stream.destroy(error));
    return new Promise((resolve, reject) => {
      stream.on('error', reject).on('close', () => reject(connectionLost()));
      stream.on('response', (headers, flags) => {
        const head = { status: Number(headers[':status']), headers: passable(headers) };
        const isEmpty = (flags & constants.NGHTTP2_FLAG_END_STREAM) !== 0;
        over.onCancel(() => body.resume());
        resolve({ ...head, length: headers['content-length'], body: isEmpty ? undefined : body });
      });
    });
  }

  private async sendHttp1(request: Request, over: Cancellation): Promise<Response> {
    const { method, authority, path, upgrade, length, body } = request;
    const outgoing = startRequest({
      agent: this.pool,
      method,
      path,
      headers: {
        host: authority,
        ...headersToSend(request),
        ...(body instanceof Readable && length === undefined && { 'transfer-encoding': 'chunked' }),
        ...(upgrade !== undefined && { connection: 'Upgrade', upgrade }),
      },
      maxHeaderSize: MAX_HEAD_BYTES,
    });
    let received: IncomingMessage | undefined;
    outgoing.on('response', (response) => {
      received = response;
    });
    if (upgrade !== undefined) {
      outgoing.on('upgrade', (response, socket) => {
        received = response;
        socket.off('end', destroy);
      });
    }
    const answer = answerTo(outgoing, upgrade !== undefined);
    over.onCancel((reason) => {
      if (received?.complete && outgoing.writableFinished) received.resume();
      else outgoing.destroy(reason);
    });
    sendHttp1Body(request, outgoing).catch((error) => outgoing.destroy(error));
    const { response, switched: stream } = await answer;
    if (!stream) return { ...messageOfHttp1(response), status: response.statusCode ?? 0 };
    this.closing.onCancel((reason) => stream.ended || stream.abort(reason));
    const switched = { protocol: response.headers.upgrade ?? '', stream };
    return { status: 101, headers: passable(response.headers), switched };
  }
}
