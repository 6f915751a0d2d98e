import type { Parser } from '../../net/gather.ts';

/** One side's half of a disguise. Only the first flight each way is special. */
export interface Disguise {
  /** Whether all that follows the first flight is cut into TLS records. */
  readonly hasRecords: boolean;
  /** Our first flight, with `payload` in it. */
  wrap(payload: Buffer): Buffer;
  /** Reads the peer's first flight, to a copy of the payload that was in it. */
  readonly unwrap: Parser<Buffer>;
}

/** Of a first flight: one whole record. */
export const MAX_FLIGHT_BYTES = 17 * 1024;
export const NOTHING = Buffer.alloc(0);
