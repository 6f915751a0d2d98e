// A server's packets: to their connection, or to a new one if there is room.
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { hostname } from 'node:os';
import { networkOf } from '../../../net/ip.ts';
import type { Peer } from '../../../net/packets.ts';
import { type Handshake, Kind, type Pipe, peerBytes, type ServerSettings, toJson } from '../pipe.ts';
import { Connection, connections } from './connection.ts';
import { type Config, type Header, ID_BYTES, NOWHERE, quiche, serverConfig } from './quiche.ts';

const MAX_CONNECTIONS = 4096;
/** For IPv6, a /64. Brook's client opens one for each stream. */
const MAX_FOR_A_HOST = 512;
/** Beyond this many handshakes, a client must first show that its address is its own. */
const MAX_UNPROVEN = 64;
const HANDSHAKE_MS = 15_000;
const MIN_INITIAL_BYTES = 1200;
const TAG_BYTES = 16;
/** A stateless reset is shorter than what it answers, so two servers cannot keep each other busy. */
const RESET_BYTES = 30;

const tokenKey = randomBytes(32);
const scratch = Buffer.allocUnsafeSlow(2048);
const byId = new Map<string, Connection>();
const countsByHost = new Map<string, number>();
const handshakes = new Set<number>();
let lastId = 0;

const hex = (id: Uint8Array): string => Buffer.from(id).toString('hex');

/** A Retry token is the first connection id and this, which holds for a minute or two, and for our new id alone. */
function tokenTag(firstId: Uint8Array, newId: Uint8Array, { host, port }: Peer, age = 0): Buffer {
  const minute = Math.floor(performance.now() / 60_000) - age;
  return createHmac('sha256', tokenKey)
    .update(`${minute} ${host} ${port} ${hex(newId)} `)
    .update(firstId)
    .digest()
    .subarray(0, TAG_BYTES);
}

function provenId({ token, dcid }: Header, from: Peer): Uint8Array | undefined {
  if (!token || token.length <= TAG_BYTES) return undefined;
  const [id, tag] = [token.subarray(0, -TAG_BYTES), token.subarray(-TAG_BYTES)];
  return [0, 1].some((age) => timingSafeEqual(tag, tokenTag(id, dcid, from, age))) ? id : undefined;
}

export class Listener {
  private readonly id: number;
  private readonly pipe: Pipe;
  private readonly config: Config;
  /** The same after a restart, so that clients learn at once that their connection is gone (RFC 9000, 10.3). */
  private readonly resetKey: Buffer;

  constructor(id: number, pipe: Pipe, settings: ServerSettings) {
    this.id = id;
    this.pipe = pipe;
    this.config = serverConfig(settings);
    this.resetKey = createHmac('sha256', settings.key)
      .update(`stateless reset ${hostname()} ${settings.port}`)
      .digest();
  }

  receive(packet: Buffer, from: Peer): void {
    try {
      const header = quiche.Header.fromSlice(packet, ID_BYTES);
      const known = byId.get(hex(header.dcid));
      if (known) known.receive(packet, from);
      else if (header.ty === quiche.Type.Short) this.disown(header, packet.length, from);
      else if (packet.length >= MIN_INITIAL_BYTES && header.version !== 0) this.greet(header, packet, from);
    } catch {
      // It is no QUIC packet.
    }
  }

  private reply(packet: Buffer, to: Peer): void {
    const peer = peerBytes(to);
    if (!this.pipe.isCongested) this.pipe.send(Kind.Packet, this.id, peer.length, packet, peer);
  }

  private resetToken(id: Uint8Array): Buffer {
    return createHmac('sha256', this.resetKey).update(id).digest().subarray(0, TAG_BYTES);
  }

  private disown({ dcid }: Header, length: number, from: Peer): void {
    if (length <= RESET_BYTES) return;
    const packet = randomBytes(RESET_BYTES);
    packet[0] = 0x40 | ((packet[0] as number) & 0x3f);
    this.resetToken(dcid).copy(packet, RESET_BYTES - TAG_BYTES);
    this.reply(packet, from);
  }

  private greet(header: Header, packet: Buffer, from: Peer): void {
    const { scid, dcid, version } = header;
    if (!quiche.versionIsSupported(version)) {
      this.reply(scratch.subarray(0, quiche.negotiateVersion(scid, dcid, scratch)), from);
      return;
    }
    const isFull =
      connections.size >= MAX_CONNECTIONS || (countsByHost.get(networkOf(from.host)) ?? 0) >= MAX_FOR_A_HOST;
    if (header.ty !== quiche.Type.Initial || isFull) return;
    const firstId = provenId(header, from);
    if (firstId || handshakes.size < MAX_UNPROVEN) this.accept(dcid, firstId, from).receive(packet, from);
    else {
      const newId = randomBytes(ID_BYTES);
      const token = Buffer.concat([dcid, tokenTag(dcid, newId, from)]);
      this.reply(scratch.subarray(0, quiche.retry(scid, dcid, newId, token, version, scratch)), from);
    }
  }

  private accept(dcid: Uint8Array, firstId: Uint8Array | undefined, peer: Peer): Connection {
    const { pipe, config } = this;
    const ownId = firstId ? dcid : randomBytes(ID_BYTES);
    config.setStatelessResetToken(BigInt(`0x${hex(this.resetToken(ownId))}`));
    const native = quiche.Connection.accept(ownId, firstId, NOWHERE, peer, config);
    const id = ++lastId;
    const host = networkOf(peer.host);
    const keys = [hex(ownId), hex(dcid)];
    const deadline = setTimeout(() => connection.close(), HANDSHAKE_MS);
    const settle = (): void => {
      clearTimeout(deadline);
      handshakes.delete(id);
    };
    const connection = new Connection(id, native, pipe, {
      isServer: true,
      transmit: (packet, to) => this.reply(packet, { ...to, localHost: peer.localHost }),
      onEstablished: () => {
        settle();
        const handshake: Handshake = { peer, maxDatagram: native.dgramMaxWritableLen() ?? 0 };
        pipe.send(Kind.Established, id, this.id, toJson(handshake));
      },
      onGone() {
        settle();
        for (const key of keys) byId.delete(key);
        const left = (countsByHost.get(host) ?? 1) - 1;
        if (left > 0) countsByHost.set(host, left);
        else countsByHost.delete(host);
      },
    });
    handshakes.add(id);
    for (const key of keys) byId.set(key, connection);
    countsByHost.set(host, (countsByHost.get(host) ?? 0) + 1);
    return connection;
  }
}
