// TLS carries streams alone. Datagrams are not sent beside it, where they would be seen.
import type { Duplex } from 'node:stream';
import tls from 'node:tls';
import { messageOf, UsageError } from '../../base/errors.ts';
import type { Dialer, OutboundContext } from '../../net/dialer.ts';
import type { Inbound, InboundContext } from '../../net/inbound.ts';
import { dialTls, trusting } from './client.ts';
import type { TlsClientOptions, TlsServerOptions } from './schema.ts';
import { TlsStream } from './stream.ts';

export function wrapDialer({ serverName, ca }: TlsClientOptions, { via, readFile }: OutboundContext): Dialer {
  const settings = { serverName, trust: ca === undefined ? undefined : trusting(readFile(ca), ca) };
  return { connect: (server, options) => dialTls(via, server, settings, options) };
}

export function wrapInbound(
  { cert, key }: TlsServerOptions,
  inner: Inbound,
  { readFile, log }: InboundContext,
): Inbound {
  const pems = { cert: readFile(cert), key: readFile(key) };
  let secureContext: tls.SecureContext;
  try {
    secureContext = tls.createSecureContext(pems);
  } catch (error) {
    throw new UsageError(`${cert} and ${key} are not a certificate and its key in PEM: ${messageOf(error)}`);
  }
  const accept = inner.acceptStream?.bind(inner);
  if (!accept) throw new UsageError('TLS carries no UDP, and this inbound has nothing else');
  if (inner.acceptPacket) log.info('TLS carries no UDP, so this inbound serves TCP alone');
  const secure = (wire: Duplex): tls.TLSSocket => new tls.TLSSocket(wire, { isServer: true, secureContext });
  return {
    close: inner.close?.bind(inner),
    acceptStream: async (stream, arrival) => accept(new TlsStream(stream, secure), arrival),
  };
}
