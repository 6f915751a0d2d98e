// What a stranger sees on a port with a fallback.
import { codeOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import type { Cancellation } from '../../net/cancellation.ts';
import { withTimeout } from '../../net/cancellation.ts';
import { discard } from '../../net/gather.ts';
import { rewind } from '../../net/opening.ts';
import { relay, whileOpen } from '../../net/relay.ts';
import { Layer, type Stream } from '../../net/stream.ts';

/** Beyond this, the one that has been silent longest is closed. */
const MAX_VISITORS = 1024;
const DIAL_MS = 10_000;

class Visitor extends Layer {
  private readonly onActivity: () => void;

  constructor(inner: Stream, onActivity: () => void) {
    super(inner);
    this.onActivity = onActivity;
  }

  override onData(bytes: Buffer): void {
    this.onActivity();
    super.onData(bytes);
  }

  protected override send(bytes: Buffer): boolean {
    this.onActivity();
    return super.send(bytes);
  }
}

export class Site {
  /** The one that has been silent longest comes first. */
  private readonly visitors = new Set<Stream>();
  private readonly answer: (stream: Stream) => void;

  constructor(answer: (stream: Stream) => void) {
    this.answer = answer;
  }

  /** `read` is borrowed, and reaches the site first. `onActivity` is called whenever bytes pass either way. */
  serve(stream: Stream, read: Buffer, onActivity: () => void): void {
    if (stream.closed) return;
    const { visitors } = this;
    const visitor: Stream = new Visitor(rewind(stream, read), () => {
      if (visitors.delete(visitor)) visitors.add(visitor);
      onActivity();
    });
    visitor.owner = { onStreamClosed: () => visitors.delete(visitor) };
    visitors.add(visitor);
    if (visitors.size > MAX_VISITORS) visitors.values().next().value?.abort();
    this.answer(visitor);
  }
}

/** A server elsewhere, which gets the visitor's bytes as they are. */
export function remoteSite(dial: (cancellation: Cancellation) => Promise<Stream>, log: Log): Site {
  const warn = throttled(log.warn);
  return new Site((visitor) => {
    withTimeout(DIAL_MS, whileOpen(visitor), dial).then(
      (server) => relay(visitor, server),
      (error) => {
        if (visitor.closed) return;
        const cause = codeOf(error);
        if (cause === 'EBLOCKED') warn("the fallback is one of this program's own listeners, so it is refused");
        else warn('cannot reach the fallback, so visitors see no site', { cause });
        visitor.end();
        discard(visitor);
      },
    );
  });
}
