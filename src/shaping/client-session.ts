import { type Address, encodeAddress } from '../net/address.ts';
import { NetError } from '../net/errors.ts';
import type { PacketConn, PacketHandler } from '../net/packets.ts';
import type { Stream } from '../net/stream.ts';
import type { SealedStream } from '../protocols/shadowsocks/sealed-stream.ts';
import { broken, encodeFrame, FRAME } from './frames.ts';
import { encodeHello, explainRefusal, PACED_OFF_LOOP } from './hello.ts';
import { addressIn, MAX_STREAMS, Session, TICK_MS } from './session.ts';
import type { Shape } from './shape.ts';

const WELCOME_TIMEOUT_MS = 10_000;
const PING_AFTER_MS = 20_000;
const DEAD_AFTER_MS = 45_000;
/** Of a session that is not paced, and carries nothing. */
const IDLE_TIMEOUT_MS = 60_000;
/** So that the last frames of a retired session leave before it closes. */
const LINGER_MS = 2000;
const LAST_ID = 0xffff_0000;

/** The server will not give what was asked for, however often it is asked. */
export class SessionRefused extends NetError {
  constructor(message: string) {
    super('EUNSUPPORTED', message);
  }
}

export interface SessionWatcher {
  /** `isOffLoop` if both ends pace from a thread. */
  onWelcome(isOffLoop: boolean): void;
  onEnded(session: ClientSession, error: Error): void;
}

export class ClientSession extends Session {
  isWelcome = false;
  /** It takes nothing new, and closes after its last stream. */
  isRetired = false;
  ageMs = 0;
  private readonly isPaced: boolean;
  private readonly watcher: SessionWatcher;
  private readonly associations = new Map<number, PacketHandler | undefined>();
  private lastId = 0;
  private idleMs = 0;

  constructor(wire: SealedStream, shape: Shape | undefined, watcher: SessionWatcher) {
    super(wire);
    this.isPaced = shape !== undefined && shape.mode !== 'pad';
    this.watcher = watcher;
    this.sendControl(encodeFrame(FRAME.hello, 0, encodeHello(shape)));
    this.guarded(() => this.startSending(shape, 'up'));
  }

  get hasRoom(): boolean {
    return !this.closed && !this.isRetired && this.streamCount < MAX_STREAMS && this.lastId < LAST_ID;
  }

  /** Data may follow at once. If the server's dial fails, the stream is aborted with the reason. */
  connect(target: Address): Stream {
    const stream = this.addStream(++this.lastId);
    this.sendControl(encodeFrame(FRAME.open, stream.id, encodeAddress(target)));
    return stream;
  }

  openPackets(): PacketConn {
    const id = ++this.lastId;
    const { associations } = this;
    associations.set(id, undefined);
    return {
      attach: (handler) => associations.has(id) && associations.set(id, handler),
      send: (bytes, to) => associations.has(id) && this.sendDatagram(id, to, bytes),
      close: () => associations.delete(id) && this.sendControl(encodeFrame(FRAME.reset, id)),
    };
  }

  /** An association never ends by itself, so it would keep a retired session for ever. Its next datagram opens another. */
  endAssociations(error?: Error): void {
    const handlers = [...this.associations.values()];
    this.associations.clear();
    for (const handler of handlers) handler?.onClose(error);
  }

  /** Closes now, and resets whatever it still carries. */
  close(): void {
    this.wire.close();
  }

  override onClose(error?: Error): void {
    const isUnanswered = !this.isWelcome && !this.isRetired && !(error instanceof SessionRefused);
    super.onClose(isUnanswered ? this.unanswered(error) : error);
  }

  protected onFrame(type: number, id: number, body: Buffer): void {
    if (type === FRAME.refuse) throw new SessionRefused(explainRefusal(body));
    if (type === FRAME.welcome && !this.isWelcome) {
      this.isWelcome = true;
      this.watcher.onWelcome(this.sender?.isOffLoop === true && ((body[0] ?? 0) & PACED_OFF_LOOP) !== 0);
    } else if (!this.isWelcome) throw broken('did not open with a welcome');
    else if (type === FRAME.datagram) {
      const { value: from, end } = addressIn(body);
      this.associations.get(id)?.onPacket(body.subarray(end), from);
    }
  }

  protected onTick(): void {
    this.sender?.takePadding();
    this.ageMs += TICK_MS;
    this.idleMs = this.streamCount + this.associations.size === 0 ? this.idleMs + TICK_MS : 0;
    if (this.lastId >= LAST_ID) this.isRetired = true;
    if (!this.isWelcome && this.ageMs >= WELCOME_TIMEOUT_MS) throw new NetError('ETIMEDOUT', 'no welcome');
    if (this.silentMs >= DEAD_AFTER_MS) throw new NetError('ETIMEDOUT', 'the server has fallen silent');
    if (this.idleMs > 0 && !this.isPaced) this.silentMs = 0;
    if (this.silentMs === PING_AFTER_MS) this.sendControl(encodeFrame(FRAME.ping, 0));
    if (this.idleMs >= (this.isRetired ? LINGER_MS : this.isPaced ? Infinity : IDLE_TIMEOUT_MS)) {
      this.isRetired = true;
      this.close();
    }
  }

  protected onEnded(error: Error): void {
    this.endAssociations(error);
    this.watcher.onEnded(this, error);
  }

  private unanswered(error: Error | undefined): Error {
    return new SessionRefused(
      error instanceof NetError && error.code === 'ETIMEDOUT'
        ? 'the server does not answer a session: the key or the clock is wrong, or it is not a winnow server'
        : 'the server closed the session unanswered: shaping and multiplexing need a winnow server',
    );
  }
}
