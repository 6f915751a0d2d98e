import { ConfigError, codeOf, UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import type { Volume } from '../../base/tally.ts';
import { throttled } from '../../base/throttle.ts';
import type { Address } from '../../net/address.ts';
import type { Cancellation } from '../../net/cancellation.ts';
import { gather } from '../../net/gather.ts';
import type { Arrival, Inbound, InboundContext, MappingClient, Origin } from '../../net/inbound.ts';
import { turnAway } from '../../net/opening.ts';
import type { PacketConn, Peer } from '../../net/packets.ts';
import { forward } from '../../net/relay.ts';
import { borrowScratch, returnScratch } from '../../net/scratch.ts';
import type { Stream } from '../../net/stream.ts';
import { SessionSealer, sealSalted } from './datagrams.ts';
import { KeyFinder } from './key-finder.ts';
import { type Found, type FoundDatagram, type Key, KeyRing } from './key-ring.ts';
import { mappingId } from './mapping-ids.ts';
import { isUnencrypted } from './methods.ts';
import { MAX_TARGET_BYTES, type RequestHead, readTarget } from './openings.ts';
import type { Replays } from './replays.ts';
import type { ShadowsocksInboundOptions } from './schema.ts';
import type { SealedStream } from './sealed-stream.ts';
import { isWeak, parseSecret, parseStreamSecret, type Secret, WEAK_PASSWORD } from './secret.ts';
import { ServerStream } from './server-stream.ts';
import { isSessionTarget } from './session-target.ts';
import { isTimely } from './timestamp.ts';
import { unencryptedServer } from './unencrypted.ts';

const LOAD_AGAIN_MS = 10_000;

/** What an inbound's options say about sessions. */
export interface SessionTerms extends Pick<ShadowsocksInboundOptions, 'sessions' | 'maxShapeRate'> {
  readonly keys: readonly { readonly id: string; readonly maxShapeRate?: string }[];
}

export type SessionAcceptor = (wire: SealedStream, origin: Origin) => void;

/** A fresh 2022 datagram to the reserved target. */
export interface LinkPacket {
  readonly key: string;
  readonly session: string;
  /** Borrowed. */
  readonly data: Buffer;
  /** As it was sealed. */
  readonly size: number;
  readonly from: Peer;
  readonly socket: PacketConn;
  newSealer(): SessionSealer;
}

export type LinkAcceptor = (packet: LinkPacket) => void;

export interface ServerContext extends InboundContext {
  /** Loads what serves sessions. */
  sessions(options: SessionTerms): Promise<SessionAcceptor>;
  /** Loads what serves datagram links. */
  links(options: ShadowsocksInboundOptions): Promise<LinkAcceptor>;
  readonly replays: Replays;
  /** Fires when the engine stops, which would otherwise wait for connections that carry nothing. */
  readonly stopping?: Cancellation;
  /** In place of the keys of the options. Its owner changes it while the inbound runs. */
  readonly ring?: KeyRing;
}

/** Seals replies for one client, and sends them to where its last valid datagram came from. */
class DatagramClient implements MappingClient {
  peer: Peer;
  socket: PacketConn;
  wire: Volume | undefined;
  private readonly secret: Secret;
  private readonly replays: Replays;
  private readonly session: SessionSealer | undefined;

  constructor(secret: Secret, session: string | undefined, replays: Replays, peer: Peer, socket: PacketConn) {
    this.secret = secret;
    this.session = session === undefined ? undefined : new SessionSealer(secret, [], session);
    this.replays = replays;
    this.peer = peer;
    this.socket = socket;
  }

  reply(data: Buffer, from: Address): boolean {
    const out = borrowScratch();
    const sealed =
      this.session?.seal(from, data, out) ?? sealSalted(this.secret, from, data, out, this.replays.datagramSalts);
    const sent = this.socket.send(sealed, this.peer);
    if (sent && this.wire) this.wire.sent += sealed.length;
    returnScratch(out);
    return sent;
  }
}

class Server {
  private readonly ring: KeyRing;
  private readonly finder: KeyFinder;
  private readonly options: ShadowsocksInboundOptions;
  private sessions: Promise<SessionAcceptor> | undefined;
  private links: LinkAcceptor | 'loading' | undefined;
  private readonly context: ServerContext;
  private readonly warn: Log['warn'];

  constructor(options: ShadowsocksInboundOptions, context: ServerContext) {
    this.ring = context.ring ?? readKeys(options, context.log);
    this.finder = new KeyFinder(this.ring, context.counters, this.acceptDatagram.bind(this));
    this.options = options;
    this.context = context;
    this.warn = throttled(context.log.warn);
  }

  /** Whatever goes wrong before a valid request, nothing is sent: the client falls back, or is drained. */
  async acceptStream(raw: Stream, arrival: Arrival): Promise<void> {
    const { source, visit } = arrival;
    const { counters, replays, router } = this.context;
    if (visit) visit.status = 'ERR_CIPHER';
    const { value: found, read } = await this.finder.readHead(raw, arrival);
    if (!found) {
      counters.add('shadowsocks.unknownKey');
      return turnAway(raw, arrival, read);
    }
    const { key, opened: head } = found;
    if (!this.isFirstUse(found, source.host)) {
      if (visit) visit.status = replays.isReflected(key, head.salt) ? 'ERR_REPLAY_SERVER' : 'ERR_REPLAY_CLIENT';
      return turnAway(raw, arrival, read);
    }
    if (visit) visit.status = 'ERR_READ_ADDRESS';
    visit?.identify(key.id);

    const stream = new ServerStream(raw, arrival, key, head, replays, read);
    let target: Address;
    try {
      target = await gather(stream, MAX_TARGET_BYTES, (plain) => readTarget(key.secret.method, head, plain));
    } catch {
      counters.add('shadowsocks.badRequest');
      return stream.abort();
    }
    if (stream.closed) return;
    stream.admit();
    if (isSessionTarget(target)) return this.acceptSession(stream, { source, key: key.id, proof: key });
    await forward(stream, { source, key: key.id, proof: key, target, hasData: stream.hasData, visit }, router);
  }

  acceptPacket(sealed: Buffer, from: Peer, socket: PacketConn): void {
    this.finder.readDatagram(sealed, from, socket);
  }

  close(): void {
    this.finder.close();
  }

  private acceptDatagram(found: FoundDatagram | undefined, size: number, from: Peer, socket: PacketConn): void {
    const { counters } = this.context;
    if (!found) {
      counters.add('shadowsocks.unknownDatagramKey');
      counters.tallies.refuseDatagram(undefined, from.host, size, 'ERR_CIPHER');
    } else if (this.isFreshDatagram(found)) this.pass(found, size, from, socket);
    else counters.tallies.refuseDatagram(undefined, from.host, size, 'ERR_REPLAY_CLIENT');
  }

  private async acceptSession(wire: SealedStream, origin: Origin): Promise<void> {
    this.sessions ??= this.context.sessions(this.options).catch((error) => {
      // The next session tries again.
      this.sessions = undefined;
      throw error;
    });
    (await this.sessions)(wire, origin);
  }

  /** Only the first packet waits while the code loads. */
  private acceptLinkPacket(packet: LinkPacket): void {
    if (typeof this.links === 'function') this.links(packet);
    if (this.links) return;
    this.links = 'loading';
    const kept = { ...packet, data: Buffer.from(packet.data) };
    this.context
      .links(this.options)
      .then((accept) => {
        this.links = accept;
        accept(kept);
      })
      .catch((error) => {
        if (this.links !== 'loading') return this.context.counters.add('udp.malformed');
        this.context.log.error('cannot load what serves datagram links', { cause: codeOf(error) });
        setTimeout(() => (this.links = undefined), LOAD_AGAIN_MS).unref();
      });
  }

  private isFirstUse({ key, opened }: Found<RequestHead>, host: string): boolean {
    if (!this.isOnTime(key, opened.clockOffset)) return false;
    const fresh = this.context.replays.admitStream(key, opened.salt);
    if (fresh) this.ring.markUsed(key, host);
    else this.context.counters.add('shadowsocks.replay');
    return fresh;
  }

  private isFreshDatagram({ key, opened }: FoundDatagram): boolean {
    const { replays, counters } = this.context;
    if ('session' in opened && !this.isOnTime(key, opened.clockOffset)) return false;
    const fresh = 'salt' in opened ? replays.datagramSalts.add(opened.salt) : replays.admitPacket(key, opened);
    if (!fresh) counters.add('shadowsocks.replayedDatagram');
    return fresh;
  }

  private isOnTime(key: Key, offsetSeconds: number): boolean {
    if (isTimely(offsetSeconds)) return true;
    this.context.counters.add('shadowsocks.wrongTime');
    this.warn("refused a request with the wrong time: check the client's clock and ours", {
      key: key.id,
      offsetSeconds,
    });
    return false;
  }

  private pass({ key, opened }: FoundDatagram, size: number, from: Peer, socket: PacketConn): void {
    const { router, replays, counters } = this.context;
    this.ring.markUsed(key, from.host);
    socket.vouch?.();
    const session = 'session' in opened ? opened.session : undefined;
    if (session && isSessionTarget(opened.address)) {
      const newSealer = (): SessionSealer => new SessionSealer(key.secret, [], session);
      this.acceptLinkPacket({ key: key.id, session, data: opened.data, size, from, socket, newSealer });
      return;
    }
    const id = mappingId(key.id, session, from.host, from.port);
    const mapping =
      router.findMapping(id) ??
      router.openMapping(
        id,
        { source: from, key: key.id },
        new DatagramClient(key.secret, session, replays, from, socket),
      );
    if (!mapping) {
      counters.tallies.refuseDatagram(key.id, from.host, size, 'ERR_BLOCKED');
      return;
    }
    const client = mapping.client as DatagramClient;
    client.wire = mapping.tally.udp.client;
    client.wire.received += size;
    client.peer = from;
    client.socket = socket;
    mapping.send(opened.data, opened.address);
  }
}

export function readKeys(options: Pick<ShadowsocksInboundOptions, 'keys'>, log: Log): KeyRing {
  const keys = options.keys.map(({ id, method, password, key }) => ({
    id,
    secret: parseSecret(method, password, key),
  }));
  const long = keys.find(({ secret }) => secret.identityKeys.length > 1);
  if (long) throw new UsageError(`key "${long.id}" has several identity keys, and a server takes one`);
  const weak = keys.filter(({ secret }) => isWeak(secret));
  if (weak[0]) {
    log.warn(WEAK_PASSWORD, {
      key: weak[0].id,
      others: weak.length > 1 ? weak.length - 1 : undefined,
    });
  }
  return new KeyRing(keys);
}

async function serverFor(
  options: ShadowsocksInboundOptions,
  context: ServerContext,
): Promise<Pick<Server, 'acceptStream' | 'acceptPacket'> & Pick<Inbound, 'close'>> {
  const { keys } = options;
  if (keys.some(({ method }) => isUnencrypted(method))) return unencryptedServer(keys, context);
  for (const [index, key] of keys.entries()) {
    const secret = parseStreamSecret(key);
    if (!secret) continue;
    if (keys.length > 1) {
      throw new ConfigError(
        ['keys', index, 'method'],
        'a stream cipher takes any bytes for its own, so its key cannot share a port: give it an inbound of its own',
      );
    }
    return (await import('./stream-cipher/server.ts')).streamCipherServer(key.id, secret, context);
  }
  return new Server(options, context);
}

export async function createInbound(options: ShadowsocksInboundOptions, context: ServerContext): Promise<Inbound> {
  const server = await serverFor(options, context);
  const inbound: Inbound = { close: () => server.close?.() };
  if (options.network !== 'udp') inbound.acceptStream = (stream, arrival) => server.acceptStream(stream, arrival);
  if (options.network !== 'tcp')
    inbound.acceptPacket = (bytes, from, socket) => server.acceptPacket(bytes, from, socket);
  return inbound;
}
