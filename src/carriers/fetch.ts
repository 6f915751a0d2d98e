// HTTP and HTTPS requests of our own, through any dialer.
import http from 'node:http';
import querystring from 'node:querystring';
import type { Duplex } from 'node:stream';
import { asError } from '../base/errors.ts';
import { parseHost } from '../net/address.ts';
import type { Cancellation } from '../net/cancellation.ts';
import type { Dialer } from '../net/dialer.ts';
import { toDuplex } from '../net/duplex.ts';
import { NetError } from '../net/errors.ts';
import { connectTls, type TlsSettings } from './tls/client.ts';

const MAX_REDIRECTS = 5;
const REDIRECTS = [301, 302, 303, 307, 308];

export interface FetchOptions extends TlsSettings {
  /** The only deadline there is. */
  readonly cancellation: Cancellation;
  readonly maxBytes: number;
  readonly method?: string;
  readonly headers?: Record<string, string>;
  readonly body?: Buffer;
  /** Never from HTTPS to HTTP. */
  readonly followsRedirects?: boolean;
  /** From `agentFor`, to keep connections for later requests. */
  readonly agent?: http.Agent;
  /** Takes the body of a 200 answer as it comes, and may throw. With it, no answer's body is kept. */
  readonly sink?: (chunk: Buffer) => void;
}

export interface Fetched {
  readonly status: number;
  readonly headers: http.IncomingHttpHeaders;
  readonly body: Buffer;
}

type Open = () => Promise<Duplex>;

/** An agent that keeps connections to one origin. Its owner calls `destroy`. */
export function agentFor(options: http.AgentOptions = { keepAlive: true }): http.Agent {
  return Object.assign(new http.Agent(options), {
    createConnection({ open }: { open: Open }, done: (error: Error | null, socket?: Duplex) => void): void {
      open().then((socket) => done(null, socket), done);
    },
  });
}

/** Node's agent calls these on a socket that it keeps. */
const SOCKET_METHODS = { setKeepAlive() {}, setTimeout() {}, ref() {}, unref() {} };

async function fetchOnce(via: Dialer, url: URL, options: FetchOptions): Promise<Fetched> {
  const { cancellation, maxBytes, method, headers, body, sink, agent = agentFor({}) } = options;
  const isSecure = url.protocol === 'https:';
  if (!isSecure && url.protocol !== 'http:') throw new NetError('EUNSUPPORTED', 'only http and https can be fetched');
  const server = { host: parseHost(url.hostname), port: Number(url.port || (isSecure ? 443 : 80)) };
  const open: Open = async () =>
    isSecure
      ? connectTls(via, server, options, { cancellation })
      : Object.assign(toDuplex(await via.connect(server, { cancellation })), SOCKET_METHODS);
  const auth = url.username ? querystring.unescape(`${url.username}:${url.password}`) : undefined;
  const path = url.pathname + url.search;
  const settings = { ...server, agent, method, path, auth, headers: { host: url.host, ...headers }, open };

  let unlink: (() => void) | undefined;
  return new Promise<Fetched>((resolve, reject) => {
    const request = http.request(settings, (response) => {
      const chunks: Buffer[] = [];
      let size = 0;
      response.on('data', (chunk: Buffer) => {
        size += chunk.length;
        if (size > maxBytes) fail(new NetError('EPROTO', `the answer is longer than ${maxBytes} bytes`));
        else if (!sink) chunks.push(chunk);
        else if (response.statusCode === 200 && !request.destroyed) {
          try {
            sink(chunk);
          } catch (error) {
            fail(asError(error));
          }
        }
      });
      response.on('error', fail);
      response.on('end', () =>
        resolve({ status: response.statusCode ?? 0, headers: response.headers, body: Buffer.concat(chunks) }),
      );
    });
    function fail(error: Error): void {
      reject(error);
      request.destroy();
    }
    request.on('upgrade', (_, socket) => {
      socket.destroy();
      fail(new NetError('EPROTO', 'the server left HTTP'));
    });
    request.on('error', fail).end(body);
    unlink = cancellation.onCancel(fail);
  }).finally(() => unlink?.());
}

/** Resolves whatever the status. */
export async function fetchVia(via: Dialer, address: string | URL, options: FetchOptions): Promise<Fetched> {
  let url = new URL(address);
  for (let redirects = 0; ; redirects++) {
    const fetched = await fetchOnce(via, url, options);
    const { location } = fetched.headers;
    if (!options.followsRedirects || !location || !REDIRECTS.includes(fetched.status)) return fetched;
    if (redirects === MAX_REDIRECTS) throw new NetError('EPROTO', `more than ${MAX_REDIRECTS} redirects`);
    const next = new URL(location, url);
    if (url.protocol === 'https:' && next.protocol !== 'https:')
      throw new NetError('EPROTO', 'a redirect leaves HTTPS');
    url = next;
  }
}
