import { codeOf } from '../../base/errors.ts';
import { throttled } from '../../base/throttle.ts';
import { type Address, parseAddress } from '../../net/address.ts';
import { Cancellation, withTimeout } from '../../net/cancellation.ts';
import type { Binding, Dialer, DialOptions, OutboundContext } from '../../net/dialer.ts';
import { loginRefused, NetError } from '../../net/errors.ts';
import { gather } from '../../net/gather.ts';
import { isLoopback, isUnspecified } from '../../net/ip.ts';
import { DeferredPackets, type PacketConn } from '../../net/packets.ts';
import { IGNORE, type Stream } from '../../net/stream.ts';
import { type ClientCodec, ClientPackets, comesFrom } from '../proxy/packets.ts';
import { dialServer, negotiate } from '../proxy/server.ts';
import { type Credentials, credentialsOf } from '../proxy/users.ts';
import { FramedPackets } from './frames.ts';
import type { Socks5OutboundOptions } from './schema.ts';
import * as socks5 from './socks5.ts';
import { COMMAND, MAX_MESSAGE_BYTES, METHOD, NOWHERE } from './socks5.ts';

const ASSOCIATE_TIMEOUT_MS = 30_000;

interface Granted {
  readonly stream: Stream;
  /** What the reply named. */
  readonly address: Address;
}

async function logIn(stream: Stream, credentials: Credentials | undefined): Promise<void> {
  stream.write(socks5.encodeGreeting(credentials ? [METHOD.none, METHOD.password] : [METHOD.none]));
  const method = await gather(stream, MAX_MESSAGE_BYTES, socks5.readChoice);
  if (method === METHOD.none) return;
  if (method !== METHOD.password || !credentials) throw loginRefused(credentials !== undefined);
  stream.write(socks5.encodeLogin(credentials));
  if (!(await gather(stream, MAX_MESSAGE_BYTES, socks5.readLoginStatus))) throw loginRefused(true);
}

function datagramCodec(relay: Address): ClientCodec {
  return {
    seal: socks5.writeDatagram,
    open(bytes, _out, from) {
      if (!comesFrom(relay, from)) return undefined;
      const { value: address, end } = socks5.readDatagram(bytes);
      return { address, data: bytes.subarray(end) };
    },
  };
}

/** An association and its control connection end together. */
function tiedTo(control: Stream, conn: PacketConn): PacketConn {
  const close = (): void => {
    control.attach(IGNORE);
    control.close();
    conn.close();
  };
  return {
    attach(handler) {
      const onClose = (error?: Error): void => {
        close();
        handler.onClose(error);
      };
      conn.attach({ onPacket: (bytes, from) => handler.onPacket(bytes, from), onClose });
      control.attach({ ...IGNORE, onEnd: onClose, onClose });
      control.resume();
    },
    send: (bytes, to) => conn.send(bytes, to),
    close,
  };
}

/** Datagrams that wait for their association. Closing gives up the request for it. */
class PendingAssociation extends DeferredPackets {
  private readonly cancellation: Cancellation;

  constructor(associate: (cancellation: Cancellation) => Promise<PacketConn>) {
    const cancellation = new Cancellation();
    super(withTimeout(ASSOCIATE_TIMEOUT_MS, cancellation, associate));
    this.cancellation = cancellation;
  }

  override close(): void {
    this.cancellation.cancel();
    super.close();
  }
}

export function createOutbound(options: Socks5OutboundOptions, { via, log, counters }: OutboundContext): Dialer {
  const server = parseAddress(options.server);
  const credentials = credentialsOf(options);
  const warn = throttled(log.warn);
  const onRefused = (): void => counters.add('socks.refusedReply');
  const isNear = isLoopback(server.host) || server.host === 'localhost';
  /** A proxy writes zeros for its own address. Its loopback address means the same, and must not lead to ours. */
  const reachable = ({ host, port }: Address): Address => ({
    host: isUnspecified(host) || (isLoopback(host) && !isNear) ? server.host : host,
    port,
  });

  async function request(code: number, address: Address, dial: DialOptions): Promise<Granted> {
    const stream = await dialServer(via, server, dial);
    return negotiate(stream, dial.cancellation, async () => {
      await logIn(stream, credentials);
      stream.write(socks5.encodeMessage({ code, address }));
      return { stream, address: await gather(stream, MAX_MESSAGE_BYTES, socks5.readReply) };
    });
  }

  async function bind(peer: Address, dial: DialOptions): Promise<Binding> {
    const { stream, address } = await request(COMMAND.bind, peer, dial);
    const accepted = negotiate(stream, dial.cancellation, async () => ({
      stream,
      from: await gather(stream, MAX_MESSAGE_BYTES, socks5.readReply),
    }));
    // The caller may be cancelled before it looks at this.
    accepted.catch(() => {});
    return { address: reachable(address), accepted };
  }

  async function associate(dial: DialOptions): Promise<PacketConn> {
    const { stream, address } = await request(COMMAND.associate, NOWHERE, dial);
    const { udpInStream } = options;
    if (udpInStream) {
      const frames = new FramedPackets(stream, udpInStream, server);
      return new ClientPackets(frames, server, datagramCodec(server), onRefused);
    }
    const conn = address.port === 0 ? undefined : via.openPackets?.({ asker: dial.asker });
    if (!conn) {
      stream.close();
      throw new NetError('EPROTO', 'the proxy named no port for datagrams: it may expect udpInStream');
    }
    const relay = reachable(address);
    return new ClientPackets(tiedTo(stream, conn), relay, datagramCodec(relay), onRefused);
  }

  const dialer: Dialer = {
    connect: async (target, dial) => (await request(COMMAND.connect, target, dial)).stream,
    bind,
  };
  if (!options.udpInStream && !via.openPackets) return dialer;
  dialer.openPackets = ({ asker }) =>
    new PendingAssociation((cancellation) =>
      associate({ asker, cancellation }).catch((error) => {
        // A datagram has no reply that could tell its sender.
        if (codeOf(error) !== 'ECANCELED')
          warn('datagrams are dropped: the proxy granted no UDP association', { cause: codeOf(error) });
        throw error;
      }),
    );
  return dialer;
}
