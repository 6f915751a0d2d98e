import { X509Certificate } from 'node:crypto';
import type { Duplex } from 'node:stream';
import tls from 'node:tls';
import { UsageError } from '../../base/errors.ts';
import type { Address } from '../../net/address.ts';
import type { Dialer, DialOptions } from '../../net/dialer.ts';
import { toDuplex } from '../../net/duplex.ts';
import { NetError } from '../../net/errors.ts';
import { ipFamily } from '../../net/ip.ts';
import type { Stream } from '../../net/stream.ts';
import { pemText } from './pems.ts';
import { TlsStream } from './stream.ts';

export interface TlsSettings {
  readonly serverName?: string;
  /** From `trusting`. */
  readonly trust?: tls.SecureContext;
  /** The SHA-256 of the one certificate to accept, in hex. It takes the place of authorities, names and dates. */
  readonly pin?: string;
  /** Accepts any certificate. */
  readonly insecure?: boolean;
  readonly alpn?: string[];
  /** Asks for a stapled OCSP response, as browsers do. It is not checked. */
  readonly asksStatus?: boolean;
}

/** OpenSSL passes over a file with no certificate in it, and then trusts nobody without saying why. */
export function trusting(pem: Buffer, path: string, more?: tls.SecureContextOptions): tls.SecureContext {
  const ca = pemText(pem);
  try {
    // As text, since it would also take DER.
    new X509Certificate(ca);
  } catch {
    throw new UsageError(`${path} holds no certificate in PEM`);
  }
  return tls.createSecureContext({ ...more, ca });
}

/** No environment variable can switch the verification off. */
function secure(wire: Duplex, server: Address, settings: TlsSettings): tls.TLSSocket {
  const { serverName = server.host, trust, pin, insecure, alpn, asksStatus } = settings;
  return tls.connect({
    socket: wire,
    host: serverName,
    servername: ipFamily(serverName) === 0 ? serverName : undefined,
    secureContext: trust,
    ALPNProtocols: alpn,
    ...(asksStatus && { requestOCSP: true }),
    // `handshake` checks a pin.
    rejectUnauthorized: pin === undefined && !insecure,
  });
}

function isPinned(socket: tls.TLSSocket, pin: string): boolean {
  return socket.getPeerCertificate().fingerprint256?.replaceAll(':', '') === pin.toUpperCase();
}

async function handshake(
  socket: tls.TLSSocket,
  stream: Stream,
  { pin }: TlsSettings,
  { cancellation }: DialOptions,
): Promise<void> {
  const unlink = cancellation?.onCancel((reason) => socket.destroy(reason));
  try {
    await new Promise((resolve, reject) => {
      socket.once('secureConnect', resolve).on('error', reject);
      socket.once('close', () => reject(new NetError('ECONNRESET', 'the connection ended in the TLS handshake')));
    });
    if (pin !== undefined && !isPinned(socket, pin)) {
      socket.destroy();
      throw new NetError('EPROTO', 'the certificate does not match the pin');
    }
  } catch (error) {
    stream.abort();
    throw error;
  } finally {
    unlink?.();
  }
}

/** For relaying. Resolves once the certificate has been verified. */
export async function dialTls(
  via: Dialer,
  server: Address,
  settings: TlsSettings,
  options: DialOptions,
): Promise<Stream> {
  const stream = new TlsStream(await via.connect(server, options), (wire) => secure(wire, server, settings));
  await handshake(stream.socket, stream, settings, options);
  return stream;
}

/** The same as a Node socket, for a request whose answer shows that all of it arrived. */
export async function connectTls(
  via: Dialer,
  server: Address,
  settings: TlsSettings,
  options: DialOptions,
): Promise<tls.TLSSocket> {
  const stream = await via.connect(server, options);
  const socket = secure(toDuplex(stream), server, settings);
  await handshake(socket, stream, settings, options);
  return socket;
}
