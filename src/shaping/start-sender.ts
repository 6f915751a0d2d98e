import type { SealedStream } from '../protocols/shadowsocks/sealed-stream.ts';
import { LoopPacer } from './loop-pacer.ts';
import type { Source } from './outbox.ts';
import { PadSender, PlainSender, type Sender, writeCell } from './sender.ts';
import { type Shape, topRate } from './shape.ts';
import { ThreadPacer } from './thread-pacer.ts';

/** The kernel holds this much that it has not sent, so that little waits where it cannot be overtaken. */
const UNSENT_BYTES = 32 * 1024;
const PACED_UNSENT_MS = 4;

/** `wire` is a Shadowsocks stream on which nothing has been written yet. */
export function startSender(wire: SealedStream, source: Source, shape: Shape | undefined, way: 'up' | 'down'): Sender {
  if (!shape || shape.mode === 'pad') {
    wire.limitUnsent(UNSENT_BYTES);
    return (shape ? new PadSender(wire, source, shape, shape[way]) : new PlainSender(wire, source)).started();
  }
  const { sizes, rates } = shape[way];
  wire.limitUnsent(Math.ceil((topRate(shape[way]) * PACED_UNSENT_MS) / 1000) + Math.max(...sizes));
  // The opening takes the first slot, and makes the cipher that the thread needs.
  const [first = 0, ...later] = sizes;
  writeCell(wire, source, first);
  const rest = { sizes: [...later, first], rates };
  const delayMs = (1000 * first) / (rates[0] as number);
  const half = wire.handOverSending();
  return half ? new ThreadPacer(half, source, shape, rest, delayMs) : new LoopPacer(wire, source, shape, rest, delayMs);
}
