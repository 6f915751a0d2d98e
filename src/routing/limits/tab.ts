import type { Tab } from '../../net/inbound.ts';
import type { Meter } from './meter.ts';
import type { Throttle } from './throttle.ts';
import { DOWN, UP } from './usage.ts';

const slowest = (throttles: readonly Throttle[]): number => Math.min(...throttles.map(({ rate }) => rate));

/** Padding cannot be slowed without showing it, so it is only counted, and its owner keeps within `speed`. */
export class MeteredTab implements Tab {
  readonly isHolding = false;
  readonly rate: number;
  speed = { up: Infinity, down: Infinity };
  readonly all: Set<Tab>;
  private readonly meter: Meter;
  private readonly onEnd: (error: Error) => void;

  constructor(meter: Meter, rate: number, onEnd: (error: Error) => void) {
    this.meter = meter;
    this.rate = rate;
    this.onEnd = onEnd;
    this.all = (meter.key ?? meter.inbound).tabs.add(this);
  }

  charge(up: number, down: number): void {
    if (up > 0 && this.meter.mayPass(UP, up)) this.meter.count(UP, up);
    if (down > 0 && this.meter.mayPass(DOWN, down)) this.meter.count(DOWN, down);
  }

  setThrottles(up: readonly Throttle[], down: readonly Throttle[]): void {
    this.speed = { up: slowest(up), down: slowest(down) };
  }

  abort(error: Error): void {
    this.close();
    this.onEnd(error);
  }

  close(): void {
    this.all.delete(this);
    this.meter.leave();
  }
}
