// The first bytes of a client that may turn out to be a visitor of the site.
import { discard, gather, type Parser } from './gather.ts';
import type { Arrival } from './inbound.ts';
import { Layer, type Stream } from './stream.ts';

/** How long after its first byte an opening may stay incomplete, when a site is waiting to answer in our place. */
const STALL_MS = 500;
const NOTHING = Buffer.alloc(0);

/** The same arrival with some things changed. A spread would lose its getters and methods. */
export function amendArrival(arrival: Arrival, changes: Partial<Arrival>): Arrival {
  return {
    source: arrival.source,
    local: arrival.local,
    visit: arrival.visit,
    admit: () => arrival.admit(),
    dismiss: () => arrival.dismiss(),
    fallBack: arrival.fallBack?.bind(arrival),
    ...changes,
  };
}

/** Hands a stranger to the fallback with all that was `read`. Without one, nothing is sent and its input is drained. */
export function turnAway(stream: Stream, arrival: Arrival, read: Buffer = NOTHING): void {
  if (arrival.fallBack) arrival.fallBack(stream, read);
  else discard(stream);
}

/** A stream's end is delivered once, so the next reader of one that has ended needs a new stream. */
class EndingAgain extends Layer {
  protected override setReading(reading: boolean): void {
    super.setReading(reading);
    if (reading && !this.inner.hasData) this.deliverEnd();
  }
}

/** The open `stream`, paused, as it was before `read` and perhaps its end were taken from it. */
export function rewind(stream: Stream, read: Buffer): Stream {
  stream.unread(read);
  return stream.ended ? new EndingAgain(stream) : stream;
}

export interface Opening<T> {
  /** Absent if the bytes were invalid, too many, cut short or stalled. */
  readonly value: T | undefined;
  /** What was taken from the stream, for `turnAway`. Empty without a fallback. */
  readonly read: Buffer;
}

/** Like `gather`, but it never rejects, loses no byte, and gives up early on a client that a site would answer. */
export function gatherOpening<T>(
  stream: Stream,
  arrival: Arrival,
  limit: number,
  parse: Parser<T>,
): Promise<Opening<T>> {
  if (arrival.fallBack) return gatherKeeping(stream, limit, parse);
  return gather(stream, limit, parse).then(opened, unopened);
}

const opened = <T>(value: T): Opening<T> => ({ value, read: NOTHING });
const unopened = (): Opening<never> => ({ value: undefined, read: NOTHING });

async function gatherKeeping<T>(stream: Stream, limit: number, parse: Parser<T>): Promise<Opening<T>> {
  let timer: NodeJS.Timeout | undefined;
  let read: Buffer = NOTHING;
  let isOver = false;
  const value = await new Promise<T | undefined>((resolve) => {
    function giveUp(): void {
      if (isOver) return;
      stream.pause();
      resolve(undefined);
    }
    // A failure counts as a message too, so that what lies beyond the limit is put back and not lost.
    gather<T | undefined>(stream, limit, (bytes) => {
      let parsed: ReturnType<Parser<T | undefined>>;
      try {
        parsed = parse(bytes);
        if (!parsed && (bytes.length >= limit || isWholeRequest(bytes)))
          parsed = { value: undefined, end: bytes.length };
      } catch {
        parsed = { value: undefined, end: bytes.length };
      }
      // After the first read, the bytes lie in the gatherer's own buffer, where they stay as they are.
      read = timer && !parsed ? bytes : Buffer.from(bytes.subarray(0, parsed?.end));
      // A busy process first reads what has arrived meanwhile.
      if (!parsed) timer ??= setTimeout(() => setImmediate(giveUp), STALL_MS).unref();
      return parsed;
    }).then(resolve, giveUp);
  });
  isOver = true;
  clearTimeout(timer);
  return { value, read };
}

/** An HTTP request can be shorter than a protocol's header, and a site would answer it at once. */
function isWholeRequest(bytes: Buffer): boolean {
  return bytes.length <= 256 && /HTTP\/1\.[01]\r?\n(.+\r?\n)*\r?\n$/.test(bytes.toString('latin1'));
}
