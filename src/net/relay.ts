import { Cancellation } from './cancellation.ts';
import type { Flow, Router } from './inbound.ts';
import type { Stream, StreamHandler } from './stream.ts';

/** Handles one stream's events by acting on the other. */
class Pump implements StreamHandler {
  private readonly from: Stream;
  private readonly to: Stream;

  constructor(from: Stream, to: Stream) {
    this.from = from;
    this.to = to;
  }

  onData(bytes: Buffer): void {
    if (!this.to.write(bytes)) this.from.pause();
  }

  onEnd(): void {
    this.to.end();
  }

  onDrain(): void {
    this.to.resume();
  }

  onClose(error?: Error): void {
    // After a clean end the other stream still has its queue to send, and then closes by itself.
    if (error || !this.from.ended || !this.to.ended) this.to.abort(error);
  }
}

/** Joins two streams until both are closed. Back-pressure, half-close and aborts pass in both directions. */
export function relay(a: Stream, b: Stream): void {
  a.attach(new Pump(a, b));
  b.attach(new Pump(b, a));
  a.resume();
  b.resume();
}

class WhileOpen extends Cancellation implements StreamHandler {
  onData(): void {}
  onEnd(): void {}
  onDrain(): void {}

  onClose(error?: Error): void {
    this.cancel(error);
  }
}

/** A cancellation that fires if the paused `client` closes before another handler is attached. */
export function whileOpen(client: Stream): Cancellation {
  const cancellation = new WhileOpen();
  client.attach(cancellation);
  return cancellation;
}

/** Dials for a client that expects no reply of success, and relays. */
export async function forward(client: Stream, flow: Flow, router: Router): Promise<void> {
  relay(client, await router.connect(flow, whileOpen(client)));
}
