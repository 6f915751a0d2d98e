// Connections to a name server that carry many queries, since a handshake through a tunnel costs several round trips.
import { randomInt } from 'node:crypto';
import { asError } from '../../base/errors.ts';
import { Cancellation } from '../../net/cancellation.ts';
import { NetError } from '../../net/errors.ts';
import { gather } from '../../net/gather.ts';
import { Race } from '../../net/race.ts';
import type { Stream } from '../../net/stream.ts';
import { framed, isReplyTo, MAX_FRAME_BYTES, readFrame, withId } from './messages.ts';
import type { Upstream } from './upstream.ts';

const IDLE_MS = 30_000;
/** How long a query waits on the kept connection before it tries one of its own as well. */
const PATIENCE_MS = 2000;

/** Opens a connection that ends when `life` is cancelled, and that cancels `life` when it ends. */
export type Connect = (life: Cancellation) => Promise<Upstream>;

class Connection {
  readonly life = new Cancellation();
  /** It takes no more queries, and ends with the last one. */
  isRetired = false;
  private readonly opening: Promise<Upstream>;
  private users = 0;
  private replies = 0;
  private idle: NodeJS.Timeout | undefined;

  constructor(connect: Connect, closing: Cancellation) {
    const unlink = closing.onCancel((reason) => this.life.cancel(reason));
    this.life.onCancel(() => {
      this.isRetired = true;
      clearTimeout(this.idle);
      unlink();
    });
    this.opening = connect(this.life);
    this.opening.catch((error) => this.life.cancel(asError(error)));
  }

  async ask(query: Buffer, cancellation: Cancellation): Promise<Buffer> {
    const repliesBefore = this.replies;
    const unlinks: (() => void)[] = [];
    this.users++;
    clearTimeout(this.idle);
    try {
      const reply = await new Promise<Buffer>((resolve, reject) => {
        unlinks.push(cancellation.onCancel(reject), this.life.onCancel(reject));
        this.opening.then((upstream) => upstream(query, cancellation)).then(resolve, reject);
      });
      this.replies++;
      return reply;
    } catch (error) {
      // Silence for all this time may mean that a NAT has forgotten the connection.
      if (this.replies === repliesBefore) this.isRetired = true;
      throw error;
    } finally {
      for (const unlink of unlinks) unlink();
      if (--this.users === 0) this.rest();
    }
  }

  private rest(): void {
    if (this.isRetired) this.life.cancel();
    else this.idle = setTimeout(() => this.life.cancel(), IDLE_MS).unref();
  }
}

/** Keeps one connection until it is idle or `closing` fires. A query that fails or stalls on it gets another try. */
export function keeping(connect: Connect, closing: Cancellation): Upstream {
  let kept: Connection | undefined;
  return (query, cancellation) => {
    const race = new Race<Buffer>({ staggerMs: PATIENCE_MS, cancellation });
    race.enter([
      (own) => {
        if (!kept || kept.isRetired) kept = new Connection(connect, closing);
        return kept.ask(query, own);
      },
      (own) => Object.assign(new Connection(connect, closing), { isRetired: true }).ask(query, own),
    ]);
    race.closeEntries();
    return race.winner;
  };
}

/** Queries share the stream, and their replies may come in any order (RFC 7766, section 6.2.1.1). */
export function pipelined(stream: Stream, life: Cancellation): Upstream {
  const waiting = new Map<number, (reply: Buffer) => void>();
  let nextId = randomInt(0x10000);

  async function readReplies(): Promise<never> {
    for (;;) {
      const reply = await gather(stream, MAX_FRAME_BYTES, readFrame);
      if (reply.length >= 2) waiting.get(reply.readUInt16BE(0))?.(reply);
    }
  }
  life.onCancel(() => stream.close());
  // A turn later, so that a last reply is delivered before the end is.
  readReplies().catch((cause) =>
    setImmediate(() => life.cancel(new NetError('ECONNRESET', 'the name server closed the connection', { cause }))),
  );

  return (query, cancellation) => {
    do nextId = (nextId + 1) & 0xffff;
    while (waiting.has(nextId));
    const id = nextId;
    const sent = withId(query, id);
    let unlink: (() => void) | undefined;
    return new Promise<Buffer>((resolve, reject) => {
      waiting.set(id, (reply) => isReplyTo(sent, reply) && resolve(withId(reply, query.readUInt16BE(0))));
      unlink = cancellation.onCancel(reject);
      if (!cancellation.reason) stream.write(framed(sent));
    }).finally(() => {
      waiting.delete(id);
      unlink?.();
    });
  };
}
