import { parseRate } from '../../base/units.ts';
import type { Dialer } from '../../net/dialer.ts';
import { Throttle } from '../limits/throttle.ts';
import { ThrottledPackets, ThrottledStream } from '../limits/throttled.ts';
import { withLayer } from './layered.ts';
import type { SpeedOptions } from './schema.ts';

/** Each connection and each UDP mapping has the whole speed for itself. */
export function withSpeed(dialer: Dialer, speed: SpeedOptions, onDroppedReply: () => void): Dialer {
  const rates = typeof speed === 'string' ? [speed, speed] : [speed.up, speed.down];
  const [up, down] = rates.map((rate) => (rate === undefined ? undefined : parseRate(rate)));
  function throttled<T extends ThrottledStream | ThrottledPackets>(connection: T): T {
    connection.setThrottles(up ? [new Throttle(up)] : [], down ? [new Throttle(down)] : []);
    return connection;
  }
  const { openPackets, ...streams } = withLayer(dialer, (stream) => throttled(new ThrottledStream(stream)));
  return {
    ...streams,
    openPackets: openPackets && ((options) => throttled(new ThrottledPackets(openPackets(options), onDroppedReply))),
  };
}
