// A stream in binary messages. A normal Close ends one direction, as in Outline. The connection below stays whole until
// both have ended, since a front proxy takes a FIN for the end of both.
import { asError } from '../../base/errors.ts';
import { NetError } from '../../net/errors.ts';
import { MAX_DATAGRAM_BYTES } from '../../net/packets.ts';
import { borrowScratch, MAX_READ_BYTES, returnScratch } from '../../net/scratch.ts';
import { Layer, type Stream } from '../../net/stream.ts';
import {
  BINARY,
  CLOSE,
  FrameReader,
  type FrameSink,
  headerBytes,
  PING,
  PONG,
  type Role,
  writeFrame,
} from './frames.ts';

/** The code 1000. */
const NORMAL = Buffer.from([0x03, 0xe8]);

export class WebSocketStream extends Layer implements FrameSink {
  private readonly role: Role;
  private readonly reader: FrameReader;
  private hasSentClose = false;
  private hasSeenClose = false;
  private isFull = false;
  /** Only the latest ping is answered while the peer does not read, so that answers cannot pile up. */
  private unanswered: Buffer | undefined;

  constructor(inner: Stream, role: Role, takesUnmasked = false) {
    super(inner);
    this.role = role;
    this.reader = new FrameReader(role === 'client' ? 'server' : 'client', this);
    this.reader.takesUnmasked = takesUnmasked;
  }

  /** A write of under 126 bytes grows by two less. */
  override get writeOverhead(): number {
    return headerBytes(0xffff, this.role) + this.inner.writeOverhead;
  }

  override onData(bytes: Buffer): void {
    try {
      this.reader.read(bytes);
    } catch (error) {
      this.abort(asError(error));
    }
  }

  override onEnd(): void {
    if (!this.hasSeenClose) this.abort(new NetError('ECONNRESET', 'the WebSocket ended without a Close'));
  }

  override onDrain(): void {
    const { unanswered } = this;
    this.isFull = false;
    this.unanswered = undefined;
    if (unanswered) this.sendFrame(PONG, unanswered);
    this.drained();
  }

  /** After both Closes nothing can be cut short, and some peers let go with a reset. */
  override onClose(error?: Error): void {
    this.lost(this.hasSeenClose && this.hasSentClose ? undefined : error);
  }

  onPart(bytes: Buffer, _isLast: boolean): void {
    this.deliver(bytes);
  }

  onControl(opcode: number, payload: Buffer): void {
    if (opcode === PING && this.isFull) this.unanswered = payload;
    else if (opcode === PING) this.sendFrame(PONG, payload);
    if (opcode !== CLOSE) return;
    if (payload.length > 0 && !NORMAL.equals(payload.subarray(0, 2))) {
      const code = payload.length > 1 ? payload.readUInt16BE() : 'that is cut short';
      throw new NetError('ECONNRESET', `the WebSocket was closed with the code ${code}`);
    }
    this.hasSeenClose = true;
    this.deliverEnd();
    if (this.hasSentClose) this.inner.end();
    this.inner.resume();
  }

  protected override send(bytes: Buffer): boolean {
    if (bytes.length <= MAX_READ_BYTES) return this.sendFrame(BINARY, bytes);
    for (let at = 0; at < bytes.length; at += MAX_READ_BYTES) {
      this.sendFrame(BINARY, bytes.subarray(at, at + MAX_READ_BYTES));
    }
    return !this.isFull;
  }

  protected override sendEnd(): void {
    this.hasSentClose = true;
    this.sendFrame(CLOSE, NORMAL);
    if (this.hasSeenClose) this.inner.end();
  }

  /** After the peer's Close, only its FIN is left to read. */
  protected override setReading(reading: boolean): void {
    if (!this.hasSeenClose) super.setReading(reading);
  }

  protected override release(error: Error | undefined): void {
    if (!error && !this.hasSentClose && !this.isFull) this.sendFrame(CLOSE, NORMAL);
    super.release(error);
  }

  private sendFrame(opcode: number, payload: Buffer): boolean {
    const out = borrowScratch();
    try {
      this.isFull = !this.inner.write(writeFrame(opcode, payload, this.role, out));
      return !this.isFull;
    } finally {
      returnScratch(out);
    }
  }
}

/** Each delivery is one whole message, and so is each write. */
export class MessageStream extends WebSocketStream {
  private partial: Buffer | undefined;
  private length = 0;

  override onPart(bytes: Buffer, isLast: boolean): void {
    if (this.length + bytes.length > MAX_DATAGRAM_BYTES) {
      throw new NetError('EPROTO', 'a WebSocket message is longer than a datagram');
    }
    if (isLast && !this.partial) {
      this.deliver(bytes);
      return;
    }
    this.partial ??= Buffer.allocUnsafe(MAX_DATAGRAM_BYTES);
    this.length += bytes.copy(this.partial, this.length);
    if (!isLast) return;
    const whole = this.partial.subarray(0, this.length);
    this.partial = undefined;
    this.length = 0;
    this.deliver(whole);
  }
}
