import { Deadlines, Wait } from '../../base/deadlines.ts';
import { parseDuration } from '../../base/units.ts';
import type { Dialer } from '../../net/dialer.ts';
import { NetError } from '../../net/errors.ts';
import { Layer, type Stream } from '../../net/stream.ts';
import { withLayer } from './layered.ts';
import type { IdleOptions } from './schema.ts';

type Phase = keyof IdleOptions;
type Clocks = Record<Phase, Deadlines | undefined>;

class IdleLimited extends Layer {
  private readonly clocks: Clocks;
  /** It ends in a reset, so that no transfer that was cut looks complete. */
  private readonly idleness = new Wait(() => this.abort(new NetError('ETIMEDOUT', 'the connection was idle too long')));
  private phase: Phase = 'both';

  constructor(inner: Stream, clocks: Clocks) {
    super(inner);
    this.clocks = clocks;
    this.touch();
  }

  override onData(bytes: Buffer): void {
    this.touch();
    super.onData(bytes);
  }

  override onDrain(): void {
    this.touch();
    super.onDrain();
  }

  override onEnd(): void {
    // If the client has ended too, what is left is its queue.
    this.enter('uplink');
    super.onEnd();
  }

  protected override send(bytes: Buffer): boolean {
    this.touch();
    return super.send(bytes);
  }

  protected override sendEnd(): void {
    if (this.phase === 'both') this.enter('downlink');
    super.sendEnd();
  }

  protected override release(error: Error | undefined): void {
    this.idleness.chain?.remove(this.idleness);
    super.release(error);
  }

  private enter(phase: Phase): void {
    this.idleness.chain?.remove(this.idleness);
    this.phase = phase;
    this.touch();
  }

  private touch(): void {
    if (!this.closed) this.clocks[this.phase]?.push(this.idleness);
  }
}

export function withIdleLimits(dialer: Dialer, { both, uplink = both, downlink = both }: IdleOptions): Dialer {
  if (uplink === undefined && downlink === undefined) return dialer;
  const clock = (time: string | undefined) => (time === undefined ? undefined : new Deadlines(parseDuration(time)));
  const clocks: Clocks = { both: clock(both), uplink: clock(uplink), downlink: clock(downlink) };
  return withLayer(dialer, (stream) => new IdleLimited(stream, clocks));
}
