// QUIC carries streams and datagrams. This process keeps the sockets, and a child process runs the protocol.
import { UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import type { CarrierContext } from '../../net/carrier.ts';
import type { Outbound } from '../../net/dialer.ts';
import type { Inbound, InboundContext } from '../../net/inbound.ts';
import { ipFamily } from '../../net/ip.ts';
import { pemText } from '../tls/pems.ts';
import { readTrust } from '../tls/trust.ts';
import { createDialer } from './dialer.ts';
import { requireBinding } from './host.ts';
import type { QuicClientOptions, QuicServerOptions } from './schema.ts';
import { createInbound } from './server.ts';

const ALPN = ['h3'];

function prepare(log: Log): void {
  requireBinding();
  log.warn(
    'QUIC runs on quiche 0.18, whose known flaws let a peer use up its memory: ' +
      'that would end the QUIC process and cut every QUIC connection, but no other (see docs/quic.md)',
  );
}

export function wrapDialer(options: QuicClientOptions, context: CarrierContext): Outbound {
  const { via, server, log } = context;
  const openPackets = via.openPackets?.bind(via);
  if (!openPackets) throw new UsageError('QUIC needs UDP, which the carrier before it or its "via" does not carry');
  const { serverName = server.host, pin, insecure } = readTrust(options, context);
  prepare(log);
  const verifiesChain = pin === undefined && !insecure;
  const settings = {
    alpn: options.alpn ?? ALPN,
    serverName: ipFamily(serverName) === 0 ? serverName.replace(/\.$/, '') : undefined,
    verifiesChain,
    ca: options.ca === undefined ? options.caText : pemText(context.readFile(options.ca)),
  };
  const name = verifiesChain ? serverName : undefined;
  // Brook's server closes the whole connection when one of its streams ends.
  const isShared = options.shared ?? context.protocol !== 'brook';
  return createDialer({ server, settings, pin, name, log, openWire: () => openPackets({}) }, isShared);
}

export async function wrapInbound(
  options: QuicServerOptions,
  inner: Inbound,
  context: InboundContext,
): Promise<Inbound> {
  prepare(context.log);
  const certificate = await (await import('../tls/server-certificate.ts')).openServerCertificate(options, context);
  return createInbound({ inner, certificate, context, alpn: options.alpn ?? ALPN });
}
