// The data inside a chain of presets.
import { asError } from '../../base/errors.ts';
import { NetError } from '../../net/errors.ts';
import { discard } from '../../net/gather.ts';
import type { Arrival } from '../../net/inbound.ts';
import { Layer, type Stream } from '../../net/stream.ts';
import { FIRST_DATA_WAIT_MS } from '../shadowsocks/client-stream.ts';
import type { Pipeline } from './chain.ts';
import { NOTHING } from './framer.ts';

class ChainStream extends Layer {
  protected readonly pipeline: Pipeline;
  protected isBroken = false;

  constructor(inner: Stream, pipeline: Pipeline) {
    super(inner);
    this.pipeline = pipeline;
  }

  override onData(wire: Buffer): void {
    let data = NOTHING;
    try {
      if (!this.closed) data = this.pipeline.decode(wire);
    } catch (error) {
      this.isBroken = true;
      this.abort(asError(error));
    }
    this.deliver(data);
  }

  override onEnd(): void {
    if (this.pipeline.isAtBoundary && !this.pipeline.isHolding) this.deliverEnd();
    else this.abort(new NetError('ECONNRESET', 'the connection ended in the middle of a frame or a handshake'));
  }

  protected override send(data: Buffer): boolean {
    return this.inner.write(this.pipeline.encode(data)) && !this.pipeline.isHolding;
  }
}

export class ServerStream extends ChainStream {
  private readonly arrival: Arrival;

  constructor(inner: Stream, pipeline: Pipeline, arrival: Arrival) {
    super(inner, pipeline);
    this.arrival = arrival;
  }

  /** A reset in answer to a bad byte would tell a prober which byte that was, so such a client is drained instead. */
  protected override release(error: Error | undefined): void {
    if (this.isBroken && !this.inner.closed) {
      this.arrival.dismiss();
      discard(this.inner);
    } else super.release(error);
  }
}

export class ClientStream extends ChainStream {
  /** Until it has left. */
  private header: Buffer;
  private readonly waiting: NodeJS.Timeout | undefined;
  private endIsDue = false;
  private isReading = false;

  /** With `mayGoAlone`, the header waits only a moment for data, so that the target can speak first. */
  constructor(inner: Stream, pipeline: Pipeline, header: Buffer = NOTHING, mayGoAlone = false) {
    super(inner, pipeline);
    this.header = header;
    if (mayGoAlone) this.waiting = setTimeout(() => this.sendHeader(), FIRST_DATA_WAIT_MS);
    // The handshake must go on though nobody reads yet: a writer may be waiting for it.
    if (pipeline.isHolding) inner.resume();
  }

  override onData(wire: Buffer): void {
    const wasHolding = this.pipeline.isHolding;
    super.onData(wire);
    if (!wasHolding || this.pipeline.isHolding) return;
    if (!this.isReading) this.inner.pause();
    if (this.endIsDue) this.inner.end();
    else this.drained();
  }

  override onDrain(): void {
    if (!this.pipeline.isHolding) this.drained();
  }

  protected override setReading(reading: boolean): void {
    this.isReading = reading;
    super.setReading(reading || this.pipeline.isHolding);
  }

  protected override send(data: Buffer): boolean {
    const { header } = this;
    this.header = NOTHING;
    return super.send(header.length > 0 ? Buffer.concat([header, data]) : data);
  }

  protected override sendEnd(): void {
    this.sendHeader();
    this.endIsDue = this.pipeline.isHolding;
    if (!this.endIsDue) this.inner.end();
  }

  protected override release(error: Error | undefined): void {
    clearTimeout(this.waiting);
    super.release(error);
  }

  private sendHeader(): void {
    if (this.header.length > 0) this.send(NOTHING);
  }
}
