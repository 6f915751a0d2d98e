// Datagrams, on both sides: the header of the first preset ‖ data, wrapped by the others.
import { saltMemory } from '../../crypto/salt-filter.ts';
import { type Address, encodeAddress, formatAddress, readAddress } from '../../net/address.ts';
import type { Inbound, MappingClient } from '../../net/inbound.ts';
import type { PacketConn, PacketHandler } from '../../net/packets.ts';
import { type ClientCodec, ClientPackets, comesFrom } from '../proxy/packets.ts';
import type { ServerContext } from '../shadowsocks/inbound.ts';
import { type Chain, unwrapDatagram, wrapDatagram } from './chain.ts';
import { KEY_ID } from './options.ts';
import { malformed, type Salts } from './preset.ts';
import type { Headers } from './presets/addressing.ts';

const MAX_SOCKETS = 64;

/** Refuses what either end has used before. */
export function clientSalts(): Salts {
  const add = saltMemory();
  return {
    sent: add,
    received(salt) {
      if (!add(salt)) throw malformed("the server's salt is repeated or reflected");
    },
  };
}

/** A client's salts are recorded only once its request is valid, so that noise cannot flush the history. */
export function serverSalts(admit: (salt: Buffer) => boolean): Salts & { areFresh(): boolean } {
  const received: Buffer[] = [];
  return {
    sent: admit,
    received: (salt) => received.push(Buffer.from(salt)),
    areFresh: () => received.splice(0).every(admit),
  };
}

/** Where replies name no sender, only the socket that they come to tells it. The least recently used one gives way. */
class SocketForEachTarget implements PacketConn {
  private readonly open: (target: Address) => PacketConn;
  private readonly sockets = new Map<string, PacketConn>();
  private handler: PacketHandler | undefined;
  private isClosed = false;

  constructor(open: (target: Address) => PacketConn) {
    this.open = open;
  }

  attach(handler: PacketHandler): void {
    this.handler = handler;
  }

  send(bytes: Buffer, to: Address): boolean {
    if (this.isClosed) return false;
    const name = formatAddress(to);
    let socket = this.sockets.get(name);
    if (!socket) {
      socket = this.open({ host: to.host, port: to.port });
      socket.attach({
        onPacket: (reply, from) => this.handler?.onPacket(reply, from),
        onClose: (error) => {
          this.close();
          this.handler?.onClose(error);
        },
      });
    }
    this.sockets.delete(name);
    this.sockets.set(name, socket);
    for (const [oldest, unused] of this.sockets) {
      if (this.sockets.size <= MAX_SOCKETS) break;
      this.sockets.delete(oldest);
      unused.close();
    }
    return socket.send(bytes, to);
  }

  close(): void {
    this.isClosed = true;
    for (const socket of this.sockets.values()) socket.close();
    this.sockets.clear();
  }
}

export function clientPackets(
  chain: Chain,
  server: Address,
  salts: Salts,
  openSocket: () => PacketConn,
  onRefused: () => void,
): PacketConn {
  function open(onlyTarget?: Address): PacketConn {
    const headers = chain.addressing.headers();
    const codec: ClientCodec = {
      seal: (to, data) => wrapDatagram(chain, Buffer.concat([headers.write(to), data]), salts),
      open(wire, _out, from) {
        if (!comesFrom(server, from)) return undefined;
        const data = unwrapDatagram(chain, wire, salts);
        if (onlyTarget) return { address: onlyTarget, data };
        const header = readAddress(data);
        return header && { address: header.value, data: data.subarray(header.end) };
      },
    };
    return new ClientPackets(openSocket(), server, codec, onRefused);
  }
  return chain.addressing.isBaseAuth ? new SocketForEachTarget(open) : open();
}

interface Client extends MappingClient {
  readonly headers: Headers;
}

/** `identity` keeps the mappings of one key and chain from those of the next, after a reload. */
export function packetAcceptor(
  chain: Chain,
  identity: string,
  { router, replays, counters }: ServerContext,
): NonNullable<Inbound['acceptPacket']> {
  return (wire, from, socket) => {
    const salts = serverSalts((salt) => replays.admitIv(salt, 'udp'));
    const plain = unwrapDatagram(chain, wire, salts);
    const id = `${identity} ${formatAddress(from)}`;
    let mapping = router.findMapping(id);
    const headers = (mapping?.client as Client | undefined)?.headers ?? chain.addressing.headers();
    const header = headers.read(plain);
    if (!header) throw malformed('a datagram ends within its address');
    if (!salts.areFresh()) return counters.add('blinksocks.replayedDatagram');
    const client: Client = {
      headers,
      reply(data, sender) {
        const named = chain.addressing.isBaseAuth ? data : Buffer.concat([encodeAddress(sender), data]);
        const wrapped = wrapDatagram(chain, named, salts);
        const sent = socket.send(wrapped, from);
        if (sent && mapping) mapping.tally.udp.client.sent += wrapped.length;
        return sent;
      },
    };
    mapping ??= router.openMapping(id, { source: from, key: KEY_ID }, client);
    if (mapping) mapping.tally.udp.client.received += wire.length;
    mapping?.send(plain.subarray(header.end), header.value);
  };
}
