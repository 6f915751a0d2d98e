// A client's multiplexed connections.
import { randomBelow } from '../../crypto/random.ts';
import type { Address } from '../../net/address.ts';
import type { DialOptions } from '../../net/dialer.ts';
import { NetError } from '../../net/errors.ts';
import type { Stream } from '../../net/stream.ts';
import { MAX_STREAMS, MuxSession } from './mux.ts';

/** Shorter than the time after which our server closes a connection without streams. */
const IDLE_MS = 30_000;

export class MuxPool {
  private readonly dial: (options: DialOptions) => Promise<Stream>;
  private readonly most: number;
  private readonly sessions = new Set<MuxSession>();
  private readonly dialling = new Set<Promise<unknown>>();
  private lastId = randomBelow(2 ** 32);
  private isClosed = false;

  constructor(dial: (options: DialOptions) => Promise<Stream>, most: number) {
    this.dial = dial;
    this.most = most;
  }

  /** Streams share a connection only once there are `most`, since each can hold up the others. */
  async connect(target: Address, options: DialOptions): Promise<Stream> {
    for (;;) {
      if (options.cancellation?.reason) throw options.cancellation.reason;
      let [session] = [...this.sessions].sort((a, b) => a.size - b.size);
      if (session?.size !== 0 && this.sessions.size + this.dialling.size < this.most) session = await this.add(options);
      if (session) return this.open(session, target);
      await Promise.race(this.dialling).catch(() => {});
    }
  }

  close(): void {
    this.isClosed = true;
    for (const session of [...this.sessions]) if (session.size === 0) this.retire(session);
  }

  private open(session: MuxSession, target: Address): Stream {
    if (session.wire.closed) throw session.wire.error ?? new NetError('ECONNRESET', 'the server closed the connection');
    if (session.size >= MAX_STREAMS) throw new NetError('EBLOCKED', 'every multiplexed connection is full');
    this.lastId = (this.lastId + 1) >>> 0;
    return session.open(this.lastId, target);
  }

  private add(options: DialOptions): Promise<MuxSession> {
    const adding = this.dial(options)
      .then((wire) => this.adopt(wire))
      .finally(() => this.dialling.delete(adding));
    this.dialling.add(adding);
    return adding;
  }

  private adopt(wire: Stream): MuxSession {
    let idle: NodeJS.Timeout | undefined;
    const session: MuxSession = new MuxSession(wire, {
      onIdle: () => {
        clearTimeout(idle);
        idle = setTimeout(() => session.size === 0 && this.retire(session), this.isClosed ? 0 : IDLE_MS).unref();
      },
      onClose: () => {
        clearTimeout(idle);
        this.sessions.delete(session);
      },
    });
    this.sessions.add(session);
    session.listen();
    return session;
  }

  /** An end, unlike a close, lets the last frames leave. */
  private retire(session: MuxSession): void {
    this.sessions.delete(session);
    session.wire.end();
  }
}
