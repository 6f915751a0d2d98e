import { asError } from '../base/errors.ts';
import { NetError } from './errors.ts';
import { IGNORE, type Stream } from './stream.ts';

export interface Parsed<T> {
  value: T;
  /** The offset of the first byte after it. */
  end: number;
}

/** Returns nothing while it needs more bytes, and throws if they can never be valid. `bytes` is borrowed. */
export type Parser<T> = (bytes: Buffer) => Parsed<T> | undefined;

/**
 * Reads one message of at most `limit` bytes, however it is cut into reads. Whether that succeeds or fails, the stream
 * is left paused and is not closed here. On success, what followed the message is delivered next.
 */
export function gather<T>(stream: Stream, limit: number, parse: Parser<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    let kept: Buffer | undefined;
    let length = 0;

    function keep(bytes: Buffer): Buffer {
      // Doubling keeps a message that arrives byte by byte from being copied once for each byte.
      if (!kept || kept.length < length + bytes.length) {
        const larger = Buffer.allocUnsafe(2 * length + bytes.length);
        kept?.copy(larger, 0, 0, length);
        kept = larger;
      }
      length += bytes.copy(kept, length);
      return kept.subarray(0, length);
    }

    function fail(error: Error): void {
      stream.pause();
      if (!stream.closed) stream.attach(IGNORE);
      reject(error);
    }

    function onData(bytes: Buffer): void {
      const all = kept ? keep(bytes) : bytes;
      const parsed = parse(all.length > limit ? all.subarray(0, limit) : all);
      if (parsed) {
        stream.unread(all.subarray(parsed.end));
        stream.attach(IGNORE);
        resolve(parsed.value);
      } else if (all.length >= limit) throw new NetError('EPROTO', `a handshake is longer than ${limit} bytes`);
      else if (!kept) keep(bytes);
    }

    const cutShort = (): Error => new NetError('ECONNRESET', 'the connection ended in the middle of a handshake');
    stream.attach({
      onData(bytes) {
        try {
          onData(bytes);
        } catch (error) {
          fail(asError(error));
        }
      },
      onEnd: () => fail(cutShort()),
      onDrain: IGNORE.onDrain,
      onClose: (error) => fail(error ?? cutShort()),
    });
    if (stream.ended) fail(cutShort());
    else stream.resume();
  });
}

/**
 * Reads and drops all that arrives, and ends our side when the peer ends theirs. Closing with unread input would send
 * a reset, which can overtake a last reply and tells a prober how much was read.
 */
export function discard(stream: Stream): void {
  stream.attach({ ...IGNORE, onEnd: () => stream.end() });
  if (stream.ended) stream.end();
  else stream.resume();
}
