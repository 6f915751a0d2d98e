// Takes the connections that open as HTTP/2. A POST to a route's path is a stream, and any other request the site's.
import {
  type IncomingHttpHeaders,
  performServerHandshake,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from 'node:http2';
import type { Counters } from '../../base/counters.ts';
import { Deadlines, Wait } from '../../base/deadlines.ts';
import { asError, codeOf, messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import type { Debtor } from '../../net/backlog.ts';
import { toDuplex } from '../../net/duplex.ts';
import type { Parsed } from '../../net/gather.ts';
import type { Arrival, Inbound } from '../../net/inbound.ts';
import { networkOf } from '../../net/ip.ts';
import { gatherOpening, rewind, turnAway } from '../../net/opening.ts';
import { streamPair } from '../../net/pipe.ts';
import type { Stream } from '../../net/stream.ts';
import type { Site } from '../site/site.ts';
import { RequestStream, SESSION_OPTIONS, tendSession } from './stream.ts';
import { askSite, decline } from './visitor.ts';

const PREFACE = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
const NOTHING = Buffer.alloc(0);

/** For a stream that makes no valid request, on a connection that others keep open. */
const unproven = new Deadlines(60_000);

export interface Route {
  readonly path: string;
  readonly inner: Inbound;
  readonly admitsSource?: (host: string) => boolean;
}

export interface Http2Front {
  readonly routes: readonly Route[];
  readonly site?: Site | undefined;
  readonly log: Log;
  readonly counters: Counters;
}

/** Takes nothing from the stream. */
function startsAsHttp2(bytes: Buffer): Parsed<boolean> | undefined {
  if (!bytes.equals(PREFACE.subarray(0, bytes.length))) return { value: false, end: 0 };
  return bytes.length === PREFACE.length ? { value: true, end: 0 } : undefined;
}

class Connection implements Debtor {
  readonly session: ServerHttp2Session;
  private readonly wire: Stream;
  private readonly arrival: Arrival;
  private readonly front: Http2Front;
  /** The streams that have made a valid request. Without any, the connection has a deadline. */
  private readonly admitted = new Set<Stream>();

  constructor(wire: Stream, arrival: Arrival, front: Http2Front) {
    this.wire = wire;
    this.arrival = arrival;
    this.front = front;
    const socket = toDuplex(wire);
    const session = performServerHandshake(socket, SESSION_OPTIONS);
    this.session = session;
    tendSession(session, socket);
    session.on('error', () => {});
    session.on('stream', (request, headers) => this.accept(request as ServerHttp2Stream, headers));
  }

  /** Keys are not known out here. All strangers answer as one, however many addresses they have. */
  get key(): string {
    return this.admitted.size > 0 ? `HTTP/2 from ${networkOf(this.arrival.source.host)}` : 'HTTP/2';
  }

  get counters(): Counters {
    return this.front.counters;
  }

  private accept(request: ServerHttp2Stream, headers: IncomingHttpHeaders): void {
    const { source } = this.arrival;
    const { routes } = this.front;
    const stream = new RequestStream(request, this.wire, this);
    const path = headers[':method'] === 'POST' && headers[':path']?.split('?')[0];
    const route = routes.find((route) => route.path === path && (route.admitsSource?.(source.host) ?? true));
    if (route) this.carry(request, headers, stream, route.inner);
    else this.showSite(request, headers, stream);
  }

  private carry(request: ServerHttp2Stream, headers: IncomingHttpHeaders, stream: Stream, inner: Inbound): void {
    const { source, local } = this.arrival;
    const { site, log } = this.front;
    const deadline = new Wait(() => stream.abort());
    const dismiss = (): void => {
      if (this.admitted.delete(stream)) this.noteActivity();
      if (stream.closed) deadline.chain?.remove(deadline);
      else unproven.push(deadline);
    };
    const admit = (): void => {
      if (stream.closed) return;
      deadline.chain?.remove(deadline);
      this.admitted.add(stream);
      this.arrival.admit();
    };
    const fallBack = (refused: Stream, read: Buffer): void => {
      deadline.chain?.remove(deadline);
      if (!refused.closed) this.showSite(request, headers, rewind(refused, read));
    };
    stream.owner = { onStreamClosed: dismiss };
    dismiss();
    inner.acceptStream?.(stream, { source, local, admit, dismiss, fallBack: site && fallBack }).catch((error) => {
      const code = codeOf(error);
      log[code ? 'debug' : 'error']('a stream failed', { cause: code ?? messageOf(error) });
      stream.abort(asError(error));
    });
  }

  private showSite(request: ServerHttp2Stream, headers: IncomingHttpHeaders, bodies: Stream): void {
    const { site } = this.front;
    if (!site || !headers[':path']) {
      decline(request, bodies, headers[':path'] ? 404 : 405);
      return;
    }
    const [near, far] = streamPair();
    site.serve(far, NOTHING, () => this.noteActivity());
    askSite(request, headers, bodies, near);
  }

  private noteActivity(): void {
    if (this.admitted.size === 0) this.arrival.dismiss();
  }
}

export function http2Inbound(front: Http2Front): Required<Pick<Inbound, 'acceptStream' | 'close'>> {
  const sessions = new Set<ServerHttp2Session>();
  return {
    async acceptStream(wire, arrival) {
      const { value: isHttp2, read } = await gatherOpening(wire, arrival, PREFACE.length, startsAsHttp2);
      if (wire.closed) return;
      if (!isHttp2) return turnAway(wire, arrival, read);
      const { session } = new Connection(wire, arrival, front);
      sessions.add(session);
      session.once('close', () => sessions.delete(session));
    },
    /** Open streams go on. For new ones, clients connect again and so meet the new config. */
    close() {
      for (const session of sessions) if (!session.destroyed) session.goaway();
    },
  };
}
