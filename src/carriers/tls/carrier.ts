// TLS carries streams alone. Datagrams are not sent beside it, where they would be seen.
import type { Duplex } from 'node:stream';
import tls from 'node:tls';
import { UsageError } from '../../base/errors.ts';
import type { CarrierContext } from '../../net/carrier.ts';
import type { Dialer } from '../../net/dialer.ts';
import type { Inbound, InboundContext } from '../../net/inbound.ts';
import { BROWSER_ALPN } from './alpn.ts';
import { chromeLike } from './chrome-like.ts';
import { dialTls } from './client.ts';
import type { TlsClientOptions, TlsServerOptions } from './schema.ts';
import { TlsStream } from './stream.ts';
import { readTrust } from './trust.ts';

export function wrapDialer(options: TlsClientOptions, context: CarrierContext): Dialer {
  const isLikeChrome = options.fingerprint !== undefined;
  const settings = {
    ...readTrust(options, context, isLikeChrome ? chromeLike() : undefined),
    alpn: options.alpn ?? (isLikeChrome ? BROWSER_ALPN : undefined),
    asksStatus: isLikeChrome,
  };
  const { via } = context;
  return { connect: (server, dial) => dialTls(via, server, settings, dial) };
}

export async function wrapInbound(
  options: TlsServerOptions,
  inner: Inbound,
  context: InboundContext,
): Promise<Inbound> {
  const accept = inner.acceptStream?.bind(inner);
  if (!accept) throw new UsageError('TLS carries no UDP, and this inbound has nothing else');
  const certificate = await (await import('./server-certificate.ts')).openServerCertificate(options, context);
  if (inner.acceptPacket) context.log.info('TLS carries no UDP, so this inbound serves TCP alone');
  let secureContext = tls.createSecureContext(certificate.current);
  certificate.onChange(() => {
    secureContext = tls.createSecureContext(certificate.current);
  });
  const ALPNProtocols = options.alpn?.length ? options.alpn : undefined;
  const secure = (wire: Duplex): tls.TLSSocket =>
    new tls.TLSSocket(wire, { isServer: true, secureContext, ALPNProtocols });
  return {
    close() {
      certificate.close();
      inner.close?.();
    },
    acceptStream: async (stream, arrival) => accept(new TlsStream(stream, secure), arrival),
  };
}
