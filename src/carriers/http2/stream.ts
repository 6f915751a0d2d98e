import type { Http2Session, Http2Stream, ServerHttp2Stream } from 'node:http2';
import type { Duplex } from 'node:stream';
import { asError } from '../../base/errors.ts';
import { type Debtor, DuplexBacklog } from '../../net/backlog.ts';
import { NetError } from '../../net/errors.ts';
import { Stream } from '../../net/stream.ts';

const FRAME_HEADER_BYTES = 9;
const CONNECTION_WINDOW_BYTES = 16 << 20;

export const MAX_STREAMS = 100;

/** For both ends. The stream's window is also what a reader that has stopped can be made to hold. */
export const SESSION_OPTIONS = {
  maxSessionMemory: 32,
  maxHeaderListPairs: 100,
  settings: {
    enablePush: false,
    initialWindowSize: 512 << 10,
    maxHeaderListSize: 16 << 10,
    maxConcurrentStreams: MAX_STREAMS,
  },
};

const openStreams = new WeakMap<Http2Session, Set<RequestStream>>();

/** What both ends do with a new session over `socket`. */
export function tendSession(session: Http2Session, socket: Duplex): void {
  const streams = new Set<RequestStream>();
  openStreams.set(session, streams);
  socket.prependListener('end', () => {
    for (const stream of streams) stream.keepIfWhole();
    session.destroy(connectionLost());
  });
  session.once('connect', () => session.destroyed || session.setLocalWindowSize(CONNECTION_WINDOW_BYTES));
}

export const connectionLost = (): Error => new NetError('ECONNRESET', 'the HTTP/2 connection ended');

/** The two bodies of one request. */
export class RequestStream extends Stream {
  private readonly request: Http2Stream;
  private readonly wire: Stream;
  private readonly backlog: DuplexBacklog | undefined;
  private isDetached = false;

  /** A server's streams have a `debtor`. */
  constructor(request: Http2Stream, wire: Stream, debtor?: Debtor) {
    super();
    this.request = request;
    this.wire = wire;
    const siblings = request.session && openStreams.get(request.session)?.add(this);
    request.once('close', () => siblings?.delete(this));
    request.pause();
    this.backlog = debtor && new DuplexBacklog(this, debtor, request);
    request.on('data', (bytes: Buffer) => {
      try {
        this.deliver(bytes);
      } catch (error) {
        this.abort(asError(error));
      }
    });
    // Node ends both directions of a stream that was reset, which must not pass for a clean end.
    request.on('end', () => (request.rstCode || request.destroyed ? this.fail() : this.deliverEnd()));
    request.on('aborted', () => request.rstCode && this.fail());
    request.on('drain', () => this.drained());
    request.on('finish', () => request.aborted || this.endSent());
    request.on('error', (cause) => this.fail(new NetError('ECONNRESET', 'the HTTP/2 stream was reset', { cause })));
    request.on('close', () => this.lost());
  }

  override get writeOverhead(): number {
    return this.wire.writeOverhead + FRAME_HEADER_BYTES;
  }

  override limitUnsent(bytes: number): void {
    this.wire.limitUnsent(bytes);
  }

  /** The connection is ending, and Node would drop what a slow reader has not taken of a stream that is complete. */
  keepIfWhole(): void {
    const { request } = this;
    if (!request.closed || request.rstCode || request.aborted || request.destroyed) return;
    this.isDetached = true;
    while (request.read() !== null);
    this.deliverEnd();
  }

  protected send(bytes: Buffer): boolean {
    const { backlog } = this;
    const hasRoom = this.begin() && this.request.write(Buffer.from(bytes), backlog && (() => backlog.shrink()));
    backlog?.grow();
    return hasRoom;
  }

  protected sendEnd(): void {
    if (this.begin()) this.request.end();
  }

  protected setReading(reading: boolean): void {
    if (reading) this.request.resume();
    else this.request.pause();
  }

  protected release(error: Error | undefined): void {
    const { request } = this;
    this.backlog?.shrinkTo(0);
    // `close` with a code would send a clean end first.
    if (error) request.destroy(error);
    else if (!request.readableEnded || !request.writableEnded) request.destroy();
  }

  private fail(error?: Error): void {
    if (!this.isDetached) this.abort(error);
  }

  /** A server answers only with its first bytes: until then, the request can still become the site's. */
  private begin(): boolean {
    const request = this.request as Partial<ServerHttp2Stream>;
    if (request.destroyed || request.closed) return false;
    if (!request.headersSent) request.respond?.({ ':status': 200, 'cache-control': 'no-store' });
    return true;
  }
}
