// Stands in for the named hosts: the router dials this, and this dials the route that the router chose.
import { rootCertificates, type SecureContext, TLSSocket } from 'node:tls';
import type { Context } from '../../base/context.ts';
import { asError, at, codeOf, messageOf, UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { decodeText } from '../../base/text.ts';
import { throttled } from '../../base/throttle.ts';
import { dialTls, trusting } from '../../carriers/tls/client.ts';
import { TlsStream } from '../../carriers/tls/stream.ts';
import { withTimeout } from '../../net/cancellation.ts';
import { gather, type Parsed } from '../../net/gather.ts';
import { streamPair } from '../../net/pipe.ts';
import type { Stream } from '../../net/stream.ts';
import type { Intercepted, Interceptor } from '../../routing/interception.ts';
import { Leaves, readAuthority } from './authority.ts';
import { serveHttp1, serveHttp2 } from './front.ts';
import { NamedHosts } from './hosts.ts';
import type { InterceptOptions } from './schema.ts';
import { type Reach, Upstream } from './upstream.ts';

const DIAL_TIMEOUT_MS = 60_000;
const TLS_HANDSHAKE = 0x16;
const HTTP2_START = Buffer.from('PRI ');
const HTTP1 = ['http/1.1'];
const BOTH = ['h2', 'http/1.1'];

/** Takes nothing from the stream. */
function openingOf(bytes: Buffer): Parsed<'tls' | 'http1' | 'http2'> | undefined {
  if (bytes[0] === TLS_HANDSHAKE) return { value: 'tls', end: 0 };
  if (!bytes.equals(HTTP2_START.subarray(0, bytes.length))) return { value: 'http1', end: 0 };
  return bytes.length === HTTP2_START.length ? { value: 'http2', end: 0 } : undefined;
}

function readUpstreamCa(path: string, readFile: Context['readFile']): SecureContext {
  const own = decodeText(readFile(path), path);
  // By itself first, so that a file without a certificate is noticed.
  trusting(Buffer.from(own), path);
  return trusting(Buffer.from([...rootCertificates, own].join('\n')), path);
}

export class HttpInterceptor implements Interceptor {
  private readonly hosts: NamedHosts;
  private readonly leaves: Leaves;
  private readonly trust: SecureContext | undefined;
  private readonly log: Log;
  private readonly warn: Log['warn'];
  private readonly named: string;

  constructor({ hosts, authority, upstreamCa }: InterceptOptions, { log, readFile }: Context) {
    this.hosts = new NamedHosts(hosts);
    this.leaves = at(['authority'], () => {
      const certified = readAuthority(authority, readFile);
      if (certified.notAfter > Date.now()) return new Leaves(certified);
      throw new UsageError('the authority has expired: untrust it, and make another with "winnow ca make"');
    });
    this.trust = upstreamCa === undefined ? undefined : at(['upstreamCa'], () => readUpstreamCa(upstreamCa, readFile));
    this.log = log;
    this.warn = throttled(log.warn);
    this.named = hosts.join(' ');
  }

  start(): void {
    this.log.info('interception is on: scripts can read and change the traffic of these hosts', { hosts: this.named });
  }

  find(host: string, port: number): string | undefined {
    return this.hosts.find(host, port);
  }

  watches(port: number): boolean {
    return this.hosts.ports.has(port);
  }

  open(intercepted: Intercepted): Stream {
    const [near, far] = streamPair();
    this.serve(far, intercepted).catch((error) => {
      this.log.debug('an intercepted connection failed', { cause: codeOf(error) ?? messageOf(error) });
      far.abort(asError(error));
    });
    return near;
  }

  private async serve(client: Stream, intercepted: Intercepted): Promise<void> {
    const { name, caller, scripts } = intercepted;
    let opening = await gather(client, HTTP2_START.length, openingOf);
    const scheme = opening === 'tls' ? 'https' : 'http';
    let wire = client;
    if (opening === 'tls') {
      const options = { isServer: true, secureContext: await this.leaves.of(name), ALPNProtocols: BOTH };
      wire = new TlsStream(client, (records) => new TLSSocket(records, options));
      opening = await gather(wire, HTTP2_START.length, openingOf).catch((error) => {
        if (/ALERT_(UNKNOWN_CA|.*CERTIFICATE)/.test(codeOf(error) ?? '')) {
          this.warn('a program refuses the interception certificate: it does not trust the authority, or pins its own');
        }
        throw error;
      });
    }
    if (wire.closed) return;
    const upstream = new Upstream(this.reachOf(intercepted, scheme), opening === 'http2');
    wire.owner = { onStreamClosed: () => upstream.close() };
    const serve = opening === 'http2' ? serveHttp2 : serveHttp1;
    serve({ name, scheme, caller, upstream, scripts, warn: this.warn }, wire);
  }

  private reachOf({ name, dialer, target }: Intercepted, scheme: Reach['scheme']): Reach {
    return {
      scheme,
      dial: (offersHttp2, closing) =>
        withTimeout(DIAL_TIMEOUT_MS, closing, async (cancellation) => {
          // A client that opens with HTTP/2 in the clear knows that the host speaks it.
          if (scheme === 'http') return { wire: await dialer.connect(target, { cancellation }), isHttp2: offersHttp2 };
          const settings = { serverName: name, trust: this.trust, alpn: offersHttp2 ? BOTH : HTTP1 };
          const wire = await dialTls(dialer, target, settings, { cancellation });
          return { wire, isHttp2: wire instanceof TlsStream && wire.alpn === 'h2' };
        }),
    };
  }
}
