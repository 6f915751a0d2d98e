import { type Address, encodeAddress } from '../net/address.ts';
import type { Cancellation } from '../net/cancellation.ts';
import { NetError } from '../net/errors.ts';
import type { PacketConn, PacketHandler } from '../net/packets.ts';
import type { Stream } from '../net/stream.ts';
import type { SealedStream } from '../protocols/shadowsocks/sealed-stream.ts';
import { broken, encodeFrame, FRAME } from './frames.ts';
import { encodeHello, explainRefusal, PACED_OFF_LOOP } from './hello.ts';
import { addressIn, LINGER_MS, MAX_STREAMS, Session, TICK_MS } from './session.ts';
import type { Direction, Shape } from './shape.ts';

const WELCOME_TIMEOUT_MS = 10_000;
const PING_AFTER_MS = 20_000;
const DEAD_AFTER_MS = 45_000;
/** Of a session that is not paced, and carries nothing. */
const IDLE_TIMEOUT_MS = 60_000;
/** A client that only receives has to speak too, or the server gives it up. */
const MUTE_AT_MOST_MS = 120_000;
/** Silence for this long after a cell or a pong was due. */
const DOUBT_AFTER_MS = 2000;
/** A session is busy after a second at 1mbit or more. */
const BUSY_BYTES_A_TICK = 32 * 1024;
const BUSY_AFTER_MS = 1000;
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
  private readonly down: Direction | undefined;
  private readonly doubtAfterMs: number;
  private readonly waiters = new Set<(error?: Error) => void>();
  private lastId = 0;
  private idleMs = 0;
  private muteMs = 0;
  private busyMs = 0;
  private seenTaken = 0;
  /** One at a time, so that a pong proves that the server has read all before that ping. */
  private ping: 'keep-alive' | 'last' | undefined;

  constructor(wire: SealedStream, shape: Shape | undefined, watcher: SessionWatcher) {
    super(wire);
    this.isPaced = shape !== undefined && shape.mode !== 'pad';
    this.watcher = watcher;
    this.down = shape?.down;
    const [rate] = shape?.down.rates ?? [];
    this.doubtAfterMs =
      DOUBT_AFTER_MS + (shape && rate ? (1000 * Math.max(...shape.down.sizes)) / rate : PING_AFTER_MS);
    this.sendControl(encodeFrame(FRAME.hello, 0, encodeHello(shape)));
    this.guarded(() => this.startSending(shape, 'up'));
  }

  get hasRoom(): boolean {
    return !this.closed && !this.isRetired && this.streamCount < MAX_STREAMS && this.lastId < LAST_ID;
  }

  /** It carries a transfer, whose queues and losses a new stream would share. */
  get isBusy(): boolean {
    return this.busyMs >= BUSY_AFTER_MS;
  }

  /** It may be dead, though it is too early to give it up. */
  get isSilent(): boolean {
    return this.silentMs >= this.doubtAfterMs;
  }

  /** Resolves when the server, having welcomed it, is next heard. Rejects if the session ends first. */
  heard(cancellation: Cancellation | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      let unlink: (() => void) | undefined;
      const waiter = (error?: Error): void => {
        this.waiters.delete(waiter);
        unlink?.();
        if (error) reject(error);
        else resolve();
      };
      this.waiters.add(waiter);
      unlink = cancellation?.onCancel(waiter);
    });
  }

  /** Data may follow at once. If the server's dial fails, the stream is aborted with the reason. */
  connect(target: Address): Stream {
    const address = encodeAddress(target);
    const stream = this.addStream(++this.lastId);
    this.idleMs = 0;
    this.sendControl(encodeFrame(FRAME.open, stream.id, address));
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
  private endAssociations(error?: Error): void {
    const handlers = [...this.associations.values()];
    this.associations.clear();
    for (const handler of handlers) handler?.onClose(error);
  }

  /**
   * Takes nothing new, and closes after its last stream. A stream is over when its end has been handed to the sender,
   * so closing then would lose what the pacer and the kernel still hold.
   */
  retire(): void {
    this.isRetired = true;
    this.endAssociations();
    if (this.streamCount > 0) return;
    if (this.lastId === 0 || this.idleMs >= LINGER_MS) this.wire.close();
    else this.sendPing('last');
  }

  override onData(bytes: Buffer): void {
    super.onData(bytes);
    if (this.isWelcome) for (const waiter of this.waiters) waiter();
  }

  override onClose(error?: Error): void {
    const isUnanswered = !this.isWelcome && !this.isRetired && !(error instanceof SessionRefused);
    super.onClose(isUnanswered ? this.unanswered(error) : error);
  }

  protected onFrame(type: number, id: number, body: Buffer): void {
    if (type === FRAME.refuse) throw new SessionRefused(explainRefusal(body));
    if (type === FRAME.welcome && !this.isWelcome) {
      this.isWelcome = true;
      this.expectCells(this.down);
      this.watcher.onWelcome(this.sender?.isOffLoop === true && ((body[0] ?? 0) & PACED_OFF_LOOP) !== 0);
    } else if (!this.isWelcome) throw broken('did not open with a welcome');
    else if (type === FRAME.pong) {
      if (this.ping === 'last') this.wire.close();
      this.ping = undefined;
    } else if (type === FRAME.datagram) {
      const { value: from, end } = addressIn(body);
      this.associations.get(id)?.onPacket(body.subarray(end), from);
    }
  }

  protected onTick(): void {
    this.sender?.takePadding();
    this.ageMs += TICK_MS;
    this.idleMs = this.streamCount + this.associations.size === 0 ? this.idleMs + TICK_MS : 0;
    const sent = this.outbox.taken - this.seenTaken;
    this.seenTaken = this.outbox.taken;
    this.muteMs = sent > 0 || this.isPaced ? 0 : this.muteMs + TICK_MS;
    this.busyMs = sent + this.realIn >= BUSY_BYTES_A_TICK ? this.busyMs + TICK_MS : 0;
    if (!this.isWelcome && this.ageMs >= WELCOME_TIMEOUT_MS) throw new NetError('ETIMEDOUT', 'no welcome');
    if (this.silentMs >= DEAD_AFTER_MS) throw new NetError('ETIMEDOUT', 'the server has fallen silent');
    if (this.idleMs > 0 && !this.isPaced) this.silentMs = 0;
    if (this.silentMs >= PING_AFTER_MS || this.muteMs >= MUTE_AT_MOST_MS) this.sendPing('keep-alive');
    if (this.isRetired || this.lastId >= LAST_ID || (!this.isPaced && this.idleMs >= IDLE_TIMEOUT_MS)) this.retire();
  }

  protected onEnded(error: Error): void {
    this.endAssociations(error);
    this.watcher.onEnded(this, error);
    for (const waiter of this.waiters) waiter(error);
  }

  private sendPing(kind: 'keep-alive' | 'last'): void {
    if (this.ping) return;
    this.ping = kind;
    this.sendControl(encodeFrame(FRAME.ping, 0));
  }

  private unanswered(error: Error | undefined): Error {
    return new SessionRefused(
      error instanceof NetError && error.code === 'ETIMEDOUT'
        ? 'the server does not answer a session: the key or the clock is wrong, or it is not a winnow server'
        : 'the server closed the session unanswered: shaping and multiplexing need a winnow server',
    );
  }
}
