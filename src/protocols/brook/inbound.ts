import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import { formatAddress } from '../../net/address.ts';
import type { Arrival, Inbound } from '../../net/inbound.ts';
import { turnAway } from '../../net/opening.ts';
import type { PacketConn, Peer } from '../../net/packets.ts';
import { forward } from '../../net/relay.ts';
import { borrowScratch, returnScratch } from '../../net/scratch.ts';
import type { Stream } from '../../net/stream.ts';
import { readKeys, type ServerContext, type SessionAcceptor } from '../shadowsocks/inbound.ts';
import type { Found, Key, KeyRing } from '../shadowsocks/key-ring.ts';
import { SealedStream } from '../shadowsocks/sealed-stream.ts';
import { isSessionTarget } from '../shadowsocks/session-target.ts';
import { FlowClient, relayDatagrams } from './flows.ts';
import { type FoundDatagram, KeyFinder } from './key-finder.ts';
import { isTimely, type TimedRequest } from './request.ts';
import type { BrookInboundOptions } from './schema.ts';
import { sealedWire } from './sealed.ts';
import { type Carried, unsealedWire } from './unsealed.ts';
import type { Asked, Wire } from './wire.ts';

class Server {
  private readonly options: BrookInboundOptions;
  private readonly context: ServerContext;
  /** Only its passwords are used, so a live key of any method serves here too. */
  private readonly ring: KeyRing;
  private readonly wire: Wire;
  readonly finder: KeyFinder;
  private readonly warn: Log['warn'];
  private sessions: Promise<SessionAcceptor> | undefined;

  constructor(options: BrookInboundOptions & Carried, context: ServerContext) {
    const { ring, log, replays } = context;
    this.options = options;
    this.context = context;
    this.ring = ring ?? readKeys({ keys: options.keys.map((key) => ({ ...key, method: 'aes-256-gcm' })) }, log);
    this.wire = options.withoutBrookProtocol
      ? unsealedWire(options, log)
      : sealedWire(options, (nonce) => replays.admitNonce(nonce));
    this.finder = new KeyFinder(this.ring, this.wire, context.counters, this.takeDatagram.bind(this));
    this.warn = throttled(log.warn);
  }

  /** Nothing is sent before a valid and fresh request. */
  async acceptStream(raw: Stream, arrival: Arrival): Promise<void> {
    const { source, visit } = arrival;
    const { counters, replays, router } = this.context;
    if (visit) visit.status = 'ERR_CIPHER';
    const { value: found, read } = await this.finder.readOpening(raw, arrival);
    if (!found) {
      counters.add('brook.unknownKey');
      return turnAway(raw, arrival, read);
    }
    if (!this.isFresh(found, source.host, (nonce) => replays.admitNonce(nonce))) {
      if (visit) visit.status = 'ERR_REPLAY_CLIENT';
      return turnAway(raw, arrival, read);
    }
    if (raw.closed) return;
    const { key, opened } = found;
    const { target, hasDatagrams } = opened.request;
    const origin = { source, key: key.id, proof: key };
    visit?.identify(key.id);
    arrival.admit();
    const stream = opened.accept(raw);
    if (hasDatagrams) return relayDatagrams(stream, origin, target, router);
    if (isSessionTarget(target) && stream instanceof SealedStream) {
      this.sessions ??= this.context.sessions(this.options).catch((error) => {
        // The next session tries again.
        this.sessions = undefined;
        throw error;
      });
      return (await this.sessions)(stream, origin);
    }
    await forward(stream, { ...origin, target, hasData: raw.hasData, visit }, router);
  }

  private takeDatagram(found: FoundDatagram | undefined, size: number, from: Peer, socket: PacketConn): void {
    const { counters, replays } = this.context;
    if (!found) {
      counters.add('brook.unknownDatagramKey');
      counters.tallies.refuseDatagram(undefined, from.host, size, 'ERR_CIPHER');
    } else if (this.isFresh(found, from.host, (nonce) => replays.datagramSalts.add(nonce))) {
      this.pass(found, size, from, socket);
    } else counters.tallies.refuseDatagram(undefined, from.host, size, 'ERR_REPLAY_CLIENT');
  }

  private isFresh({ key, opened }: Found<Asked>, host: string, admit: (nonce: Buffer) => boolean): boolean {
    if (!this.isOnTime(key, opened.request)) return false;
    const isFirstUse = !opened.nonce || admit(opened.nonce);
    if (isFirstUse) this.ring.markUsed(key, host);
    else this.context.counters.add('brook.replay');
    return isFirstUse;
  }

  private isOnTime(key: Key, request: TimedRequest): boolean {
    if (isTimely(request)) return true;
    this.context.counters.add('brook.wrongTime');
    this.warn("refused a request with the wrong time: check the client's clock and ours", {
      key: key.id,
      offsetSeconds: request.clockOffset,
    });
    return false;
  }

  private pass({ key, opened }: FoundDatagram, size: number, from: Peer, socket: PacketConn): void {
    const { router, counters } = this.context;
    const { target } = opened.request;
    const id = `${formatAddress(from)} ${formatAddress(target)} ${key.id}`;
    const mapping =
      router.findMapping(id) ?? router.openMapping(id, { source: from, key: key.id }, new FlowClient(target));
    if (!mapping) {
      counters.tallies.refuseDatagram(key.id, from.host, size, 'ERR_BLOCKED');
      return;
    }
    const volume = mapping.tally.udp.client;
    volume.received += size;
    // The mapping may outlast this inbound and its socket, so replies go the way of the latest datagram.
    (mapping.client as FlowClient).send = (data) => {
      const out = borrowScratch();
      const packed = this.wire.packReply(key.secret, target, data, out);
      const isSent = socket.send(packed, from);
      if (isSent) volume.sent += packed.length;
      returnScratch(out);
      return isSent;
    };
    mapping.send(opened.data, target);
  }
}

export function createInbound(options: BrookInboundOptions, context: ServerContext): Inbound {
  const server = new Server(options, context);
  const inbound: Inbound = { close: () => server.finder.close() };
  if (options.network !== 'udp') inbound.acceptStream = (stream, arrival) => server.acceptStream(stream, arrival);
  if (options.network !== 'tcp')
    inbound.acceptPacket = (bytes, from, socket) => server.finder.readDatagram(bytes, from, socket);
  return inbound;
}
