// DNS over HTTPS (RFC 8484): HTTP/2, which some providers insist on, or HTTP/1.1 where the server has no other.
import http2 from 'node:http2';
import type { TLSSocket } from 'node:tls';
import { agentFor, fetchVia } from '../../carriers/fetch.ts';
import { connectTls, type TlsSettings } from '../../carriers/tls/client.ts';
import type { Address } from '../../net/address.ts';
import type { Cancellation } from '../../net/cancellation.ts';
import type { Dialer } from '../../net/dialer.ts';
import { NetError } from '../../net/errors.ts';
import type { Connect } from './connections.ts';
import { isReplyTo, withId } from './messages.ts';

const MAX_REPLY_BYTES = 0xffff;
const MAX_IDLE_SOCKETS = 4;
const HEADERS = { accept: 'application/dns-message', 'content-type': 'application/dns-message' };

type Post = (body: Buffer, cancellation: Cancellation) => Promise<{ status: number; body: Buffer }>;

function overHttp2(socket: TLSSocket, url: URL, life: Cancellation): Post {
  const session = http2.connect(url.origin, { createConnection: () => socket, settings: { enablePush: false } });
  session.on('error', (error) => life.cancel(error));
  session.on('close', () => life.cancel(new NetError('ECONNRESET', 'the name server closed the connection')));
  life.onCancel(() => {
    session.destroy();
    socket.destroy();
  });

  return async (body, cancellation) => {
    const head = { ':method': 'POST', ':path': url.pathname + url.search, 'content-length': body.length, ...HEADERS };
    const request = session.request(head);
    const unlink = cancellation.onCancel(() => request.close(http2.constants.NGHTTP2_CANCEL));
    const fetched = { status: 0, body: Buffer.alloc(0) };
    request.on('response', (headers) => {
      fetched.status = headers[':status'] ?? 0;
    });
    try {
      for await (const chunk of request.end(body)) {
        fetched.body = Buffer.concat([fetched.body, chunk]);
        if (fetched.body.length > MAX_REPLY_BYTES) throw new NetError('EPROTO', 'the reply is too long for DNS');
      }
      return fetched;
    } finally {
      unlink();
    }
  };
}

function overHttp1(via: Dialer, url: URL, settings: TlsSettings, life: Cancellation): Post {
  const agent = agentFor({ keepAlive: true, maxFreeSockets: MAX_IDLE_SOCKETS });
  life.onCancel(() => agent.destroy());
  const options = { ...settings, agent, method: 'POST', headers: HEADERS, maxBytes: MAX_REPLY_BYTES };
  return (body, cancellation) => fetchVia(via, url, { ...options, body, cancellation });
}

export function connectHttps(via: Dialer, server: Address, url: URL, settings: TlsSettings): Connect {
  let hasHttp2 = true;

  async function open(life: Cancellation): Promise<Post> {
    if (hasHttp2) {
      const socket = await connectTls(via, server, { ...settings, alpn: ['h2', 'http/1.1'] }, { cancellation: life });
      if (socket.alpnProtocol === 'h2') return overHttp2(socket, url, life);
      hasHttp2 = false;
      socket.destroy();
    }
    return overHttp1(via, url, settings, life);
  }

  return async (life) => {
    const post = await open(life);
    return async (query, cancellation) => {
      const sent = withId(query, 0);
      const { status, body } = await post(sent, cancellation);
      if (status !== 200) throw new NetError('EPROTO', `the name server answered with HTTP status ${status}`);
      if (!isReplyTo(sent, body)) throw new NetError('EPROTO', 'the name server sent no reply to the question');
      return withId(body, query.readUInt16BE(0));
    };
  };
}
