// Connections under throttles. "Up" is what is written to them. Until they are given a throttle, they hold nothing.
import type { PacketConn, PacketHandler, Peer } from '../../net/packets.ts';
import { Layer } from '../../net/stream.ts';
import { type Throttle, Valve } from './throttle.ts';

/** Holds one read each way at most, since it pushes back while anything waits. */
export class ThrottledStream extends Layer {
  private up: Valve | undefined;
  private down: Valve | undefined;
  private reading = false;
  private innerIsFull = false;
  private endsWhenEmpty = false;

  get isHolding(): boolean {
    return this.up?.isEmpty === false || this.down?.isEmpty === false;
  }

  setThrottles(up: readonly Throttle[], down: readonly Throttle[]): void {
    if (up.length > 0) this.up ??= this.upValve();
    if (down.length > 0) this.down ??= this.downValve();
    this.up?.setThrottles(up);
    this.down?.setThrottles(down);
  }

  override onData(bytes: Buffer): void {
    if (this.down) {
      this.down.push(bytes);
      this.setReading(this.reading);
    } else this.passDown(bytes);
  }

  override onDrain(): void {
    this.innerIsFull = false;
    if (!this.up || this.up.isEmpty) this.drained();
  }

  protected passUp(bytes: Buffer): void {
    this.innerIsFull = !this.inner.write(bytes);
  }

  protected passDown(bytes: Buffer): void {
    this.deliver(bytes);
  }

  protected override send(bytes: Buffer): boolean {
    if (this.up) this.up.push(bytes);
    else this.passUp(bytes);
    return !this.innerIsFull && (!this.up || this.up.isEmpty);
  }

  protected override sendEnd(): void {
    this.endsWhenEmpty = true;
    if (!this.up || this.up.isEmpty) this.inner.end();
  }

  protected override setReading(reading: boolean): void {
    this.reading = reading;
    super.setReading(reading && (!this.down || this.down.isEmpty));
  }

  protected override release(error: Error | undefined): void {
    this.up?.close();
    this.down?.close();
    super.release(error);
  }

  private upValve(): Valve {
    return new Valve({
      pass: (bytes) => this.passUp(bytes),
      onEmpty: () => {
        if (this.endsWhenEmpty) this.inner.end();
        else if (!this.innerIsFull) this.drained();
      },
      onFault: (error) => this.abort(error),
    });
  }

  private downValve(): Valve {
    return new Valve({
      pass: (bytes) => this.passDown(bytes),
      onEmpty: () => this.setReading(this.reading),
      onFault: (error) => this.abort(error),
    });
  }
}

/** Delays datagrams as far as a short queue allows, and drops the others. */
export class ThrottledPackets implements PacketConn, PacketHandler {
  private readonly inner: PacketConn;
  private readonly onDroppedReply: () => void;
  private handler: PacketHandler | undefined;
  private up: Valve | undefined;
  private down: Valve | undefined;

  constructor(inner: PacketConn, onDroppedReply: () => void) {
    this.inner = inner;
    this.onDroppedReply = onDroppedReply;
  }

  get isHolding(): boolean {
    return this.up?.isEmpty === false || this.down?.isEmpty === false;
  }

  setThrottles(up: readonly Throttle[], down: readonly Throttle[]): void {
    if (up.length > 0) this.up ??= this.valve(this.passUp);
    if (down.length > 0) this.down ??= this.valve(this.passDown);
    this.up?.setThrottles(up);
    this.down?.setThrottles(down);
  }

  attach(handler: PacketHandler): void {
    this.handler = handler;
    this.inner.attach(this);
  }

  send(bytes: Buffer, to: Peer): boolean {
    if (!this.up) return this.passUp(bytes, to);
    if (!this.up.hasRoomFor(bytes)) return false;
    this.up.push(bytes, to);
    return true;
  }

  close(): void {
    this.handler = undefined;
    this.up?.close();
    this.down?.close();
    this.inner.close();
  }

  /** Closes, and tells the handler. */
  abort(error?: Error): void {
    const { handler } = this;
    this.close();
    handler?.onClose(error);
  }

  onPacket(bytes: Buffer, from: Peer): void {
    if (!this.down) this.passDown(bytes, from);
    else if (this.down.hasRoomFor(bytes)) this.down.push(bytes, from);
    else this.onDroppedReply();
  }

  onClose(error?: Error): void {
    this.abort(error);
  }

  protected passUp(bytes: Buffer, to: Peer): boolean {
    return this.inner.send(bytes, to);
  }

  protected passDown(bytes: Buffer, from: Peer): void {
    this.handler?.onPacket(bytes, from);
  }

  private valve(pass: (bytes: Buffer, peer: Peer) => void): Valve {
    return new Valve({
      pass: (bytes, peer) => pass.call(this, bytes, peer as Peer),
      onFault: (error) => this.abort(error),
    });
  }
}
