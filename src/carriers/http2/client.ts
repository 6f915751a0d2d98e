// Streams as POST requests, up to a hundred on a connection.
import { type ClientHttp2Session, connect } from 'node:http2';
import { type Address, formatAddress } from '../../net/address.ts';
import { Cancellation } from '../../net/cancellation.ts';
import type { Dialer, DialOptions, Outbound } from '../../net/dialer.ts';
import { toDuplex } from '../../net/duplex.ts';
import { NetError } from '../../net/errors.ts';
import type { Stream } from '../../net/stream.ts';
import type { Http2ClientOptions } from './schema.ts';
import { connectionLost, MAX_STREAMS, RequestStream, SESSION_OPTIONS, tendSession } from './stream.ts';

/** Shorter than a server's default deadline, so that no request meets a connection that is just being closed. */
const IDLE_MS = 30_000;
/** A connection that has not shown for this long that it lives is asked, and gets as long to answer. */
const PING_MS = 10_000;
/** Servers take many more on one connection for an attack. */
const MAX_RESETS = 100;

class Connection {
  private readonly dialling = new Cancellation();
  private readonly ready: Promise<{ session: ClientHttp2Session; wire: Stream }>;
  private readonly pool: Set<Connection>;
  private session: ClientHttp2Session | undefined;
  /** Open streams, and dials that wait. */
  private users = 0;
  private resets = 0;
  private askedAt = performance.now();
  private idle: NodeJS.Timeout | undefined;

  constructor(pool: Set<Connection>, dial: (cancellation: Cancellation) => Promise<Stream>) {
    this.pool = pool.add(this);
    this.ready = dial(this.dialling).then((wire) => ({ session: this.start(wire), wire }));
    this.ready.catch(() => pool.delete(this));
  }

  get hasRoom(): boolean {
    const { session } = this;
    if (session?.closed || session?.destroyed) return false;
    return this.users < Math.min(session?.remoteSettings.maxConcurrentStreams ?? MAX_STREAMS, MAX_STREAMS);
  }

  /** Does not wait for the response, which a server may send only with its first data. */
  async open(headers: Record<string, string>, cancellation: Cancellation | undefined): Promise<Stream> {
    this.users++;
    clearTimeout(this.idle);
    let unlink: (() => void) | undefined;
    try {
      const { session, wire } = await new Promise<Awaited<Connection['ready']>>((resolve, reject) => {
        unlink = cancellation?.onCancel(reject);
        this.ready.then(resolve, reject);
      });
      if (session.closed || session.destroyed) throw connectionLost();
      const request = session.request(headers);
      const stream = new RequestStream(request, wire);
      request.on('response', ({ ':status': status }) => {
        if (status === 200) return;
        stream.abort(new NetError('EPROTO', `the server answered ${status}: the path or the key may be wrong`));
      });
      request.on('close', () => {
        if (request.rstCode && ++this.resets >= MAX_RESETS) this.pool.delete(this);
        this.leave();
      });
      this.checkAlive(session);
      return stream;
    } catch (error) {
      this.leave();
      throw error;
    } finally {
      unlink?.();
    }
  }

  /** Takes no more streams, and closes after the last. */
  retire(): void {
    this.pool.delete(this);
    if (this.users === 0) this.session?.close();
  }

  private start(wire: Stream): ClientHttp2Session {
    if (this.dialling.reason) wire.abort(this.dialling.reason);
    if (wire.closed) throw wire.error ?? connectionLost();
    const socket = toDuplex(wire);
    const session = connect('https://localhost', { ...SESSION_OPTIONS, createConnection: () => socket });
    tendSession(session, socket);
    // Its streams get the error too.
    session.on('error', () => wire.abort());
    session.on('close', () => {
      this.pool.delete(this);
      clearTimeout(this.idle);
    });
    this.session = session;
    return session;
  }

  private leave(): void {
    if (--this.users > 0) return;
    if (!this.session) this.dialling.cancel();
    if (!this.session || !this.pool.has(this)) this.retire();
    else this.idle = setTimeout(() => this.retire(), IDLE_MS).unref();
  }

  /** After a change of network, TCP takes minutes to notice, and every new stream would be lost meanwhile. */
  private checkAlive(session: ClientHttp2Session): void {
    if (performance.now() - this.askedAt < PING_MS) return;
    this.askedAt = performance.now();
    const timer = setTimeout(() => this.retire(), PING_MS).unref();
    session.ping(() => clearTimeout(timer));
  }
}

export function http2Dialer({ path = '/', host }: Http2ClientOptions, via: Dialer): Outbound {
  const pools = new Map<string, Set<Connection>>();
  let isClosed = false;
  return {
    connect(server: Address, { cancellation, asker }: DialOptions): Promise<Stream> {
      const name = formatAddress(server);
      const pool = pools.get(name) ?? new Set();
      pools.set(name, pool);
      const connection =
        [...pool].find(({ hasRoom }) => hasRoom) ??
        new Connection(pool, (own) => via.connect(server, { cancellation: own, asker, sendsAtOnce: true }));
      const authority = host ?? name.replace(/:443$/, '');
      const opened = connection.open({ ':method': 'POST', ':authority': authority, ':path': path }, cancellation);
      if (isClosed) connection.retire();
      return opened;
    },
    close() {
      isClosed = true;
      for (const pool of pools.values()) for (const connection of pool) connection.retire();
    },
  };
}
