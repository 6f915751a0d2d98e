import { asError } from '../../base/errors.ts';
import { NetError } from '../../net/errors.ts';
import { Layer, type Stream } from '../../net/stream.ts';
import { type Disguise, MAX_FLIGHT_BYTES, NOTHING } from './disguise.ts';

const RECORD_START = Buffer.from([0x17, 3, 3]);
const HEADER_BYTES = 5;
const MAX_RECORD_BYTES = 16_384;
/** The plugin reads a first flight into 2,048 bytes. */
const MAX_TICKET_BYTES = 1700;
/** Of what a client has sent before it is known, kept for the fallback. */
const MAX_KEPT_BYTES = 128 * 1024;

function toRecords(bytes: Buffer): Buffer {
  const out = Buffer.allocUnsafe(bytes.length + HEADER_BYTES * Math.ceil(bytes.length / MAX_RECORD_BYTES));
  for (let from = 0, at = 0; from < bytes.length; from += MAX_RECORD_BYTES) {
    const body = bytes.subarray(from, from + MAX_RECORD_BYTES);
    at = out.writeUInt16BE(body.length, at + RECORD_START.copy(out, at));
    at += body.copy(out, at);
  }
  return out;
}

export class ObfsStream extends Layer {
  /** On a server with a fallback: all that has arrived, while the client may still be turned away. */
  kept: Buffer | undefined;
  /** Takes a client whose records are malformed, while `kept` is there. */
  onStranger: (() => void) | undefined;
  private readonly disguise: Disguise;
  /** The peer's first flight so far. Absent once that has been read. */
  private flight: Buffer | undefined;
  private hasSpoken = false;
  /** Of the record being read: how much of its header has come, and how much of its body has not. */
  private headerAt = 0;
  private left = 0;

  /** `payload` is what the peer's first flight held, if that has been read. */
  constructor(inner: Stream, disguise: Disguise, payload?: Buffer) {
    super(inner);
    this.disguise = disguise;
    if (payload) this.deliver(payload);
    else this.flight = NOTHING;
  }

  override get writeOverhead(): number {
    const { disguise } = this;
    const own = this.hasSpoken ? (disguise.hasRecords ? HEADER_BYTES : 0) : disguise.wrap(NOTHING).length;
    return this.inner.writeOverhead + own;
  }

  /** Sends the first flight, if no write has. */
  greet(): void {
    if (!this.hasSpoken && !this.closed) this.send(NOTHING);
  }

  override onData(bytes: Buffer): void {
    const { kept } = this;
    if (kept) this.kept = kept.length + bytes.length > MAX_KEPT_BYTES ? undefined : Buffer.concat([kept, bytes]);
    let payload: Buffer;
    try {
      payload = this.flight ? this.readFlight(Buffer.concat([this.flight, bytes])) : this.readBody(bytes);
    } catch (error) {
      if (this.kept) this.onStranger?.();
      else this.abort(asError(error));
      return;
    }
    this.deliver(payload);
  }

  override onEnd(): void {
    if (this.flight?.length || this.headerAt > 0) this.abort(new NetError('ECONNRESET', 'a record was cut short'));
    else this.deliverEnd();
  }

  protected override send(bytes: Buffer): boolean {
    const { disguise } = this;
    if (this.hasSpoken) return this.inner.write(disguise.hasRecords ? toRecords(bytes) : bytes);
    this.hasSpoken = true;
    this.kept = undefined;
    const first = disguise.hasRecords ? bytes.subarray(0, MAX_TICKET_BYTES) : bytes;
    return this.inner.write(Buffer.concat([disguise.wrap(first), toRecords(bytes.subarray(first.length))]));
  }

  protected override sendEnd(): void {
    // A server that has nothing to say stays silent, as it has to towards a probe.
    if (this.flight) this.greet();
    super.sendEnd();
  }

  private readFlight(bytes: Buffer): Buffer {
    const parsed = this.disguise.unwrap(bytes);
    this.flight = parsed ? undefined : bytes;
    if (parsed) return Buffer.concat([parsed.value, this.readBody(bytes.subarray(parsed.end))]);
    if (bytes.length > MAX_FLIGHT_BYTES) throw new NetError('EPROTO', "the disguise's handshake is too long");
    return NOTHING;
  }

  private readBody(bytes: Buffer): Buffer {
    if (!this.disguise.hasRecords) return bytes;
    const bodies: Buffer[] = [];
    for (let at = 0; at < bytes.length; ) {
      if (this.headerAt === HEADER_BYTES) {
        const body = bytes.subarray(at, at + this.left);
        bodies.push(body);
        at += body.length;
        this.left -= body.length;
      } else {
        const byte = bytes[at++] as number;
        if (this.headerAt >= RECORD_START.length) this.left = (this.left << 8) | byte;
        else if (byte !== RECORD_START[this.headerAt]) throw new NetError('EPROTO', 'a record is malformed');
        this.headerAt++;
      }
      if (this.headerAt === HEADER_BYTES && this.left === 0) this.headerAt = 0;
    }
    return bodies.length === 1 ? (bodies[0] as Buffer) : Buffer.concat(bodies);
  }
}
