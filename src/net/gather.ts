import { asError } from '../base/errors.ts';
import { NetError } from './errors.ts';
import { IGNORE, type Stream, type StreamHandler } from './stream.ts';

export interface Parsed<T> {
  value: T;
  /** The offset of the first byte after it. */
  end: number;
}

/** Returns nothing while it needs more bytes, and throws if they can never be valid. `bytes` is borrowed. */
export type Parser<T> = (bytes: Buffer) => Parsed<T> | undefined;

const cutShort = (): Error => new NetError('ECONNRESET', 'the connection ended in the middle of a handshake');

class Gatherer<T> implements StreamHandler {
  private readonly stream: Stream;
  private readonly limit: number;
  private readonly parse: Parser<T>;
  private readonly resolve: (value: T) => void;
  private readonly reject: (error: Error) => void;
  private kept: Buffer | undefined;
  private length = 0;

  constructor(
    stream: Stream,
    limit: number,
    parse: Parser<T>,
    resolve: (value: T) => void,
    reject: (error: Error) => void,
  ) {
    this.stream = stream;
    this.limit = limit;
    this.parse = parse;
    this.resolve = resolve;
    this.reject = reject;
  }

  onData(bytes: Buffer): void {
    const { stream, limit } = this;
    const all = this.kept ? this.keep(bytes) : bytes;
    try {
      const parsed = this.parse(all.length > limit ? all.subarray(0, limit) : all);
      if (parsed) {
        stream.unread(all, parsed.end);
        stream.attach(IGNORE);
        this.resolve(parsed.value);
      } else if (all.length >= limit) throw new NetError('EPROTO', `a handshake is longer than ${limit} bytes`);
      else if (!this.kept) this.keep(bytes);
    } catch (error) {
      this.onClose(asError(error));
    }
  }

  onEnd(): void {
    this.onClose();
  }

  onDrain(): void {}

  onClose(error = cutShort()): void {
    this.stream.pause();
    if (!this.stream.closed) this.stream.attach(IGNORE);
    this.reject(error);
  }

  private keep(bytes: Buffer): Buffer {
    // Doubling keeps a message that arrives byte by byte from being copied once for each byte.
    if (!this.kept || this.kept.length < this.length + bytes.length) {
      const larger = Buffer.allocUnsafe(2 * this.length + bytes.length);
      this.kept?.copy(larger, 0, 0, this.length);
      this.kept = larger;
    }
    this.length += bytes.copy(this.kept, this.length);
    return this.kept.subarray(0, this.length);
  }
}

/**
 * Reads one message of at most `limit` bytes, however it is cut into reads. Whether that succeeds or fails, the stream
 * is left paused and is not closed here. On success, what followed the message is delivered next.
 */
export function gather<T>(stream: Stream, limit: number, parse: Parser<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const gatherer = new Gatherer(stream, limit, parse, resolve, reject);
    stream.attach(gatherer);
    if (stream.ended) gatherer.onEnd();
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
