import { type Address, formatAddress } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { Parsed } from '../../net/gather.ts';
import type { MappingClient, Origin } from '../../net/inbound.ts';
import type { PacketConn, PacketHandler, Peer } from '../../net/packets.ts';
import { borrowScratch, returnScratch } from '../../net/scratch.ts';
import { sockets } from '../../net/sockets/index.ts';
import { IGNORE } from '../../net/stream.ts';
import type { Client, CommandContext, Replies } from '../proxy/client.ts';
import { FramedPackets } from './frames.ts';
import { readDatagram, writeDatagram } from './socks5.ts';

function replyingTo(sender: Peer, conn: PacketConn): MappingClient {
  return {
    reply(bytes, from) {
      const scratch = borrowScratch();
      const sent = conn.send(writeDatagram(from, bytes, scratch), sender);
      returnScratch(scratch);
      return sent;
    },
  };
}

function readHeader(bytes: Buffer, { counters }: CommandContext): Parsed<Address> | undefined {
  try {
    return readDatagram(bytes);
  } catch {
    counters.add('socks.malformedDatagram');
    return undefined;
  }
}

/** A datagram at the proxy's own port, from anyone. */
export function acceptUnassociated(bytes: Buffer, from: Peer, socket: PacketConn, context: CommandContext): void {
  const header = readHeader(bytes, context);
  if (!header) return;
  const { router } = context;
  const id = formatAddress(from);
  const mapping = router.findMapping(id) ?? router.openMapping(id, { source: from }, replyingTo(from, socket));
  mapping?.send(bytes.subarray(header.end), header.value);
}

/** Numbers the associations of all inbounds, since mapping ids outlast a reload. */
let associations = 0;

/** Relays the SOCKS5 datagrams that one host sends over `conn`, with a mapping for each port that it sends from. */
class Association implements PacketHandler {
  private readonly id = associations++;
  private readonly conn: PacketConn;
  private readonly origin: Origin;
  private readonly context: CommandContext;
  /** Every port that was given a mapping: 65,535 at most. */
  private readonly ports = new Set<number>();

  constructor(conn: PacketConn, origin: Origin, context: CommandContext) {
    this.conn = conn;
    this.origin = origin;
    this.context = context;
  }

  onPacket(bytes: Buffer, from: Peer): void {
    const { router, counters } = this.context;
    if (from.host !== this.origin.source.host || from.port === 0) {
      counters.add('socks.foreignDatagram');
      return;
    }
    const header = readHeader(bytes, this.context);
    if (!header) return;
    const id = this.mappingId(from.port);
    let mapping = router.findMapping(id);
    if (!mapping) {
      mapping = router.openMapping(id, { ...this.origin, source: from }, replyingTo(from, this.conn));
      if (mapping) this.ports.add(from.port);
    }
    mapping?.send(bytes.subarray(header.end), header.value);
  }

  onClose(): void {
    this.conn.close();
    for (const port of this.ports) this.context.router.findMapping(this.mappingId(port))?.close();
    this.ports.clear();
  }

  private mappingId(port: number): string {
    return `${this.id}/${port}`;
  }
}

/**
 * UDP ASSOCIATE. The address in the request is ignored: clients put zeros there, or their target, or an address from
 * before NAT. Each association has a port of its own, since nothing else tells two from one host apart.
 */
export async function associate(client: Client<CommandContext>, origin: Origin, replies: Replies): Promise<void> {
  const { stream, arrival, context } = client;
  if (!context.router.carriesPackets) throw new NetError('EUNSUPPORTED', 'the outbound does not carry UDP');
  if (context.udpInStream) {
    const frames = new FramedPackets(stream, context.udpInStream, origin.source);
    stream.write(replies.granted());
    return frames.attach(new Association(frames, origin, context));
  }
  if (context.isCarried) throw new NetError('EUNSUPPORTED', 'the datagrams would travel in clear beside the carrier');
  const socket = await sockets.bindUdp({ host: arrival.local.host, port: 0 }, { serving: true });
  const association = new Association(socket, origin, context);
  socket.attach(association);
  stream.write(replies.granted({ host: context.udpHost ?? socket.local.host, port: socket.local.port }));
  stream.attach({ ...IGNORE, onEnd: () => stream.end(), onClose: () => association.onClose() });
  stream.resume();
}
