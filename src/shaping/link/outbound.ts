// An outbound whose datagrams all travel in one link. It has no other way for them, so it cannot fall back to one.
import type { Context } from '../../base/context.ts';
import { UsageError } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import type { Outbound } from '../../net/dialer.ts';
import type { PacketConn, PacketHandler } from '../../net/packets.ts';
import type { Site } from '../../net/site.ts';
import { describeCost } from '../shape.ts';
import { TrackRecord } from '../track-record.ts';
import { ClientLink, helloFor, type LinkSettings, type LinkWatcher } from './client-link.ts';
import { encodeDatagram, encodeFlow, encodeFrame, FRAME, HEADER_BYTES, TOKEN_BYTES } from './frames.ts';
import { Packer } from './packer.ts';
import { checkLinkShape } from './pattern.ts';

/** Keeps a link open from its first use on, so that the moment when one opens says nothing of the user. */
class LinkKeeper implements LinkWatcher {
  site: Site | undefined;
  private readonly settings: LinkSettings;
  private readonly context: Context;
  private readonly record: TrackRecord;
  /** They outlast a link. Whoever opens them bounds their number. */
  private readonly flows = new Map<number, PacketHandler | undefined>();
  private lastFlow = 0;
  private link: ClientLink | undefined;
  private retrying: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(settings: LinkSettings, context: Context) {
    this.settings = settings;
    this.context = context;
    this.record = new TrackRecord('link', context.log);
  }

  start(): Promise<void> {
    if (!this.record.wasAskedForVerdict) {
      if (this.closed) return Promise.resolve();
      this.context.log.info(`the datagram link costs ${describeCost(this.settings.shape)}`);
      void this.record.firstVerdict();
      this.open();
    }
    return this.record.firstVerdict();
  }

  openFlow(): PacketConn {
    const { flows } = this;
    do this.lastFlow = (this.lastFlow + 1) >>> 0;
    while (flows.has(this.lastFlow));
    const flow = this.lastFlow;
    flows.set(flow, undefined);
    return {
      attach: (handler) => flows.has(flow) && flows.set(flow, handler),
      send: (bytes, to) => flows.has(flow) && this.send(encodeDatagram(flow, to, bytes)),
      close: () => flows.delete(flow) && this.send(encodeFrame(FRAME.end, encodeFlow(flow))),
    };
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.retrying);
    this.link?.close();
    this.link = undefined;
    const handlers = [...this.flows.values()];
    this.flows.clear();
    for (const handler of handlers) handler?.onClose();
  }

  onWelcome(isOffLoop: boolean): void {
    this.record.welcomed(!isOffLoop);
  }

  onDatagram(flow: number, from: Address, data: Buffer): void {
    this.flows.get(flow)?.onPacket(data, from);
  }

  onBadPacket(): void {
    this.context.counters.add('shadowsocks.refusedReply');
  }

  onEnded(error: Error): void {
    this.link = undefined;
    this.record.ended(error);
    this.retrying = setTimeout(() => this.open(), this.record.failed(error));
  }

  private open(): void {
    this.link = new ClientLink(this.settings, this);
  }

  private send(frame: Buffer | undefined): boolean {
    return frame !== undefined && this.link?.send(frame) === true;
  }
}

function requireRoomForHello({ shape, newCodec }: LinkSettings): void {
  const least = new Packer(newCodec()).overhead + helloFor(shape).length + HEADER_BYTES + TOKEN_BYTES;
  if (Math.min(...shape.up.sizes) >= least) return;
  throw new UsageError(`to open a link with this pattern, each size going up has to be at least ${least}`);
}

/** Streams go on as `streams` sends them. Throws a UsageError for a shape that a link cannot have. */
export function withLink(streams: Outbound, areShaped: boolean, settings: LinkSettings, context: Context): Outbound {
  checkLinkShape(settings.shape);
  requireRoomForHello(settings);
  const keeper = new LinkKeeper(settings, context);
  let owesWarning = !areShaped;
  /** For what the rules send here. A site's TCP is in the link, so a site alone gets no warning. */
  function startForFlows(): Promise<void> {
    const verdict = keeper.start();
    if (owesWarning) context.log.warn('only UDP is shaped: TCP connections go unshaped unless you set a shape too');
    owesWarning = false;
    return verdict;
  }
  return {
    connect: (target, options) => streams.connect(target, options),
    openPackets() {
      void startForFlows();
      return keeper.openFlow();
    },
    async warmUp() {
      await Promise.all([streams.warmUp?.(), startForFlows()]);
    },
    joinSite(site) {
      keeper.site = site;
      void keeper.start();
      return () => {
        keeper.site = undefined;
      };
    },
    close() {
      keeper.close();
      streams.close?.();
    },
  };
}
