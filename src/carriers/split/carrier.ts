// Cuts a ClientHello up on its way out, so that a filter which reads one packet or one record misses the name in it.
import { UsageError } from '../../base/errors.ts';
import type { Dialer, OutboundContext } from '../../net/dialer.ts';
import { Layer, type Stream } from '../../net/stream.ts';
import { between, helloLength, isWholeHello, piecesOf } from './hello.ts';
import type { SplitOptions } from './schema.ts';

const DELAY_MS = [1, 5];
/** What only starts like a hello is sent as it is after this. */
const PATIENCE_MS = 1000;
/** A TLS 1.3 client that is asked to retry sends this, and then the name again in a second hello. */
const CHANGE_CIPHER_SPEC = Buffer.of(20, 3, 3, 0, 1, 1);
const NOTHING = Buffer.alloc(0);

class SplitStream extends Layer {
  private readonly options: SplitOptions;
  private expects: 'hello' | 'retry' | 'nothing' = 'hello';
  /** Less than one record, and one write more while pieces are leaving. */
  private pending: Buffer = NOTHING;
  private pieces: Buffer[] = [];
  private timer: NodeJS.Timeout | undefined;
  private isEnding = false;

  constructor(inner: Stream, options: SplitOptions) {
    super(inner);
    this.options = options;
  }

  override onDrain(): void {
    if (this.pieces.length === 0) this.drained();
  }

  protected override send(bytes: Buffer): boolean {
    if (this.expects === 'nothing' && this.pieces.length === 0) return this.inner.write(bytes);
    this.pending = Buffer.concat([this.pending, bytes]);
    return this.pieces.length === 0 && this.advance();
  }

  protected override sendEnd(): void {
    this.isEnding = true;
    if (this.pieces.length === 0) this.advance();
  }

  protected override release(error: Error | undefined): void {
    clearTimeout(this.timer);
    super.release(error);
  }

  /** Sends what it can of `pending`, and returns whether the writer may go on. */
  private advance(): boolean {
    clearTimeout(this.timer);
    if (this.expects === 'retry' && CHANGE_CIPHER_SPEC.equals(this.pending.subarray(0, CHANGE_CIPHER_SPEC.length))) {
      // Before anything but a hello, it stays in one write with what follows.
      const rest = this.pending.subarray(CHANGE_CIPHER_SPEC.length);
      if (helloLength(rest) !== undefined) this.inner.write(this.take(CHANGE_CIPHER_SPEC.length));
    }
    const length = this.expects === 'nothing' ? undefined : helloLength(this.pending);
    if (length === undefined) return this.stopLooking();
    if (length > this.pending.length) {
      if (this.isEnding) return this.stopLooking();
      if (this.pending.length > 0) this.timer = setTimeout(() => this.stopLooking(), PATIENCE_MS);
      return true;
    }
    if (this.expects === 'retry' && !isWholeHello(this.pending.subarray(0, length))) return this.stopLooking();
    this.expects = this.expects === 'hello' ? 'retry' : 'nothing';
    this.pieces = piecesOf(this.take(length), this.options);
    return this.sendPieces();
  }

  private sendPieces(): boolean {
    while (!this.closed) {
      this.inner.write(this.pieces.shift() as Buffer);
      if (this.pieces.length === 0) return this.advance();
      const ms = between(this.options.delay ?? DELAY_MS);
      if (ms === 0 || this.closed) continue;
      this.timer = setTimeout(() => this.sendPieces() && this.drained(), ms);
      break;
    }
    return false;
  }

  private stopLooking(): boolean {
    this.expects = 'nothing';
    const isReady = this.inner.write(this.take(this.pending.length));
    if (this.isEnding) this.inner.end();
    return isReady;
  }

  private take(length: number): Buffer {
    const { pending } = this;
    this.pending = length < pending.length ? pending.subarray(length) : NOTHING;
    return pending.subarray(0, length);
  }
}

export function wrapDialer(options: SplitOptions, { via }: OutboundContext): Dialer {
  return {
    connect: async (target, dial) => new SplitStream(await via.connect(target, dial), options),
    openPackets: via.openPackets?.bind(via),
    bind: via.bind?.bind(via),
  };
}

export function wrapInbound(): never {
  throw new UsageError('only a client splits its hello');
}
