// Each session of a mux is to the protocol what a connection is: it authenticates by itself, under its own deadline.
import { Deadlines, Wait } from '../../base/deadlines.ts';
import { asError, codeOf } from '../../base/errors.ts';
import { gather } from '../../net/gather.ts';
import type { Arrival, Inbound, InboundContext } from '../../net/inbound.ts';
import type { Stream } from '../../net/stream.ts';
import { Visit } from '../../net/visit.ts';
import { serveMux } from './mux.ts';
import { OPENING_BYTES, opensMux } from './mux-frames.ts';

const waiting = new Deadlines(60_000);

/** Waits for the first bytes, and leaves them to be read. A stream that ends before it has any is no mux. */
export function isMux(stream: Stream): Promise<boolean> {
  return gather(stream, OPENING_BYTES, (bytes) => {
    const value = opensMux(bytes);
    return value === undefined ? undefined : { value, end: 0 };
  }).catch(() => false);
}

/** The connection is free of its own deadline only while it has a session that is. */
export function acceptMux(wire: Stream, outer: Arrival, inner: Inbound, { counters, log }: InboundContext): void {
  const { source, local } = outer;
  const admitted = new Set<Stream>();
  serveMux(wire, (session) => {
    const visit = outer.visit && new Visit(counters.tallies, session, source.host);
    const deadline = new Wait(() => session.close());
    const leave = (): void => {
      if (admitted.delete(session) && admitted.size === 0) outer.dismiss();
    };
    const arrival: Arrival = {
      source,
      local,
      visit,
      admit() {
        if (session.closed) return;
        deadline.chain?.remove(deadline);
        visit?.admit();
        admitted.add(session);
        outer.admit();
      },
      dismiss() {
        if (!session.closed) waiting.push(deadline);
        leave();
      },
    };
    session.owner = {
      onStreamClosed() {
        deadline.chain?.remove(deadline);
        visit?.close(local);
        leave();
      },
    };
    waiting.push(deadline);
    inner.acceptStream?.(session, arrival).catch((error) => {
      log.debug('a connection failed', { cause: codeOf(error) });
      session.abort(asError(error));
    });
  });
}
