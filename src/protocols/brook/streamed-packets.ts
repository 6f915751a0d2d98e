// A client's UDP over streams: one connection for each target.
import { asError } from '../../base/errors.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { Cancellation, withTimeout } from '../../net/cancellation.ts';
import type { PacketConn, PacketHandler } from '../../net/packets.ts';
import type { Stream } from '../../net/stream.ts';
import { DatagramWriter } from './datagram-writer.ts';

/** Of one association. The one that was sent to longest ago gives way. */
const MAX_TARGETS = 128;
const DIAL_TIMEOUT_MS = 30_000;

type Dial = (target: Address, cancellation: Cancellation) => Promise<Stream>;

interface Flow {
  readonly writer: DatagramWriter;
  readonly life: Cancellation;
}

export class StreamedPackets implements PacketConn {
  private readonly dial: Dial;
  private readonly flows = new Map<string, Flow>();
  private handler: PacketHandler | undefined;
  private closed = false;

  constructor(dial: Dial) {
    this.dial = dial;
  }

  attach(handler: PacketHandler): void {
    this.handler = handler;
  }

  send(data: Buffer, to: Address): boolean {
    if (this.closed) return false;
    const id = formatAddress(to);
    const flow = this.flows.get(id) ?? this.open(id, { host: to.host, port: to.port });
    this.flows.delete(id);
    this.flows.set(id, flow);
    return flow.writer.send(data);
  }

  close(): void {
    this.closed = true;
    for (const { life } of this.flows.values()) life.cancel();
  }

  private open(id: string, target: Address): Flow {
    if (this.flows.size >= MAX_TARGETS) this.flows.values().next().value?.life.cancel();
    const flow = { writer: new DatagramWriter(), life: new Cancellation() };
    flow.life.onCancel(() => this.flows.delete(id));
    withTimeout(DIAL_TIMEOUT_MS, flow.life, (cancellation) => this.dial(target, cancellation)).then(
      (stream) => this.use(stream, flow, target),
      (error) => this.fail(flow, asError(error)),
    );
    return flow;
  }

  private use(stream: Stream, { writer, life }: Flow, target: Address): void {
    life.onCancel(() => stream.close());
    stream.attach({
      onData: (data) => this.handler?.onPacket(data, target),
      onEnd: () => stream.close(),
      onDrain: () => writer.flowInto(stream),
      onClose: () => life.cancel(),
    });
    writer.flowInto(stream);
    stream.resume();
  }

  /** With no other flow to show that the server is there, the association fails, so that a group moves on. */
  private fail({ life }: Flow, error: Error): void {
    if (life.reason) return;
    life.cancel();
    if (this.flows.size > 0) return;
    this.close();
    this.handler?.onClose(error);
  }
}
