// One life of a link at the client: one socket and one Shadowsocks session, from the first hello until a failure.
import { asError } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { PacketConn, PacketHandler } from '../../net/packets.ts';
import type { Site, SiteWire } from '../../net/site.ts';
import { type ClientCodec, ClientPackets } from '../../protocols/proxy/packets.ts';
import { isSessionTarget } from '../../protocols/shadowsocks/session-target.ts';
import { SessionRefused } from '../client-session.ts';
import { encodeShape, explainRefusal, PACED_OFF_LOOP } from '../hello.ts';
import type { Shape } from '../shape.ts';
import { encodeFrame, FRAME, type Frame, Joiner, readDatagram, readFrames, TOKEN_BYTES, VERSION } from './frames.ts';
import { Outbox } from './outbox.ts';
import type { Pacer } from './pacer.ts';
import { Packer } from './packer.ts';
import { msFor, silenceMs, sizeAt, TICK_MS } from './pattern.ts';
import { startPacer } from './start-pacer.ts';

export interface LinkSettings {
  readonly shape: Shape;
  readonly server: Address;
  openSocket(): PacketConn;
  newCodec(): ClientCodec;
}

export interface LinkWatcher {
  /** The site that the link should ask to join, if any. */
  readonly site: Site | undefined;
  /** `isOffLoop` if both ends pace from a thread. */
  onWelcome(isOffLoop: boolean): void;
  onDatagram(flow: number, from: Address, data: Buffer): void;
  onBadPacket(): void;
  onEnded(error: Error): void;
}

export const helloFor = (shape: Shape): Buffer => encodeFrame(FRAME.hello, Buffer.of(VERSION), encodeShape(shape));

export class ClientLink implements PacketHandler, SiteWire {
  private readonly settings: LinkSettings;
  private readonly watcher: LinkWatcher;
  private readonly socket: PacketConn;
  private readonly packer: Packer;
  private readonly outbox: Outbox;
  private readonly joiner = new Joiner();
  private readonly watching: NodeJS.Timeout;
  private greeting: NodeJS.Timeout | undefined;
  private pacer: Pacer | undefined;
  private echo: Buffer | undefined;
  /** Set while the server agrees to it. */
  private joined: Site | undefined;
  /** While it opens: the next slot of the pattern, and when that may leave. */
  private slot = 0;
  private due = 0;
  private heardAt = performance.now();
  private closed = false;

  constructor(settings: LinkSettings, watcher: LinkWatcher) {
    this.settings = settings;
    this.watcher = watcher;
    const codec = settings.newCodec();
    this.packer = new Packer(codec);
    this.outbox = new Outbox(settings.shape.up, this.packer.overhead);
    this.socket = settings.openSocket();
    new ClientPackets(this.socket, settings.server, codec, () => watcher.onBadPacket()).attach(this);
    this.watching = setInterval(() => this.checkSilence(), TICK_MS);
    this.greetIn(0);
  }

  /** False if it was dropped. */
  send(frame: Buffer): boolean {
    if (!this.outbox.push(frame)) return false;
    this.pacer?.wake();
    return true;
  }

  sendPacket(packet: Buffer): boolean {
    return this.send(encodeFrame(FRAME.packet, packet));
  }

  close(): void {
    this.closed = true;
    this.join(undefined);
    clearInterval(this.watching);
    clearTimeout(this.greeting);
    this.pacer?.close();
    this.socket.close();
  }

  onPacket(bytes: Buffer, from: Address): void {
    if (!isSessionTarget(from)) return;
    try {
      for (const each of readFrames(bytes)) {
        const frame = this.joiner.take(each);
        if (frame && !this.closed) this.onFrame(frame);
      }
    } catch (error) {
      this.onClose(asError(error));
    }
  }

  onClose(error: Error = new NetError('ECONNRESET', "the link's socket has closed")): void {
    if (this.closed) return;
    this.close();
    this.watcher.onEnded(error);
  }

  private onFrame({ type, body }: Frame): void {
    if (type === FRAME.refuse) throw new SessionRefused(explainRefusal(body, 'datagram link', VERSION));
    if (type === FRAME.datagram) {
      const { flow, address, data } = readDatagram(body);
      this.watcher.onDatagram(flow, address, data);
    } else if (type === FRAME.packet) this.watcher.site?.receive(body);
    else if (type === FRAME.site) {
      const isGranted = body[0] === 1;
      this.join(isGranted ? this.watcher.site : undefined);
      if (!isGranted) this.watcher.site?.onRefused();
    } else if (type === FRAME.challenge) this.answer(body);
    else if (type === FRAME.welcome) {
      this.heardAt = performance.now();
      if (!this.pacer) this.startStream(((body[0] ?? 0) & PACED_OFF_LOOP) !== 0);
      this.answer(body.subarray(1));
    }
  }

  private join(site: Site | undefined): void {
    if (site === this.joined) return;
    this.joined?.detach(this);
    this.joined = site;
    site?.attach(this);
  }

  private answer(token: Buffer): void {
    const isFirst = !this.echo;
    this.echo = encodeFrame(FRAME.echo, token.subarray(0, TOKEN_BYTES));
    if (this.pacer) {
      if (this.watcher.site) this.outbox.pushControl(encodeFrame(FRAME.site));
      this.outbox.pushControl(this.echo);
      this.pacer.wake();
    } else if (isFirst) this.greetIn(0);
  }

  /** Until the server has welcomed it, the client sends no stream either: only a few packets of the pattern a second. */
  private greetIn(ms: number): void {
    const { shape, server } = this.settings;
    const greet = (): void => {
      const size = sizeAt(shape.up, this.slot++);
      this.due = performance.now() + msFor(shape.up, size);
      this.greetIn(TICK_MS);
      this.socket.send(this.packer.pack(size, helloFor(shape), ...(this.echo ? [this.echo] : [])), server);
    };
    clearTimeout(this.greeting);
    this.greeting = setTimeout(greet, Math.max(ms, this.due - performance.now()));
  }

  private startStream(isServerOffLoop: boolean): void {
    clearTimeout(this.greeting);
    const { socket, packer, outbox, settings } = this;
    const start = { firstSlot: this.slot, delayMs: Math.max(this.due - performance.now(), 0) };
    this.pacer = startPacer({ socket, to: settings.server, direction: settings.shape.up, packer, outbox, ...start });
    this.watcher.onWelcome(this.pacer.isOffLoop && isServerOffLoop);
  }

  private checkSilence(): void {
    if (performance.now() - this.heardAt <= silenceMs(this.settings.shape)) return;
    this.onClose(
      this.pacer
        ? new NetError('ETIMEDOUT', 'the server has fallen silent')
        : new SessionRefused(
            'the server does not answer a datagram link: UDP does not reach it, the key or the clock is wrong, or it is not a winnow server',
          ),
    );
  }
}
