// Ways to a name server. They pass whole messages and read no records, so they carry queries of any type.
import { randomInt } from 'node:crypto';
import type { Address } from '../../net/address.ts';
import type { Cancellation } from '../../net/cancellation.ts';
import type { Dialer } from '../../net/dialer.ts';
import { NetError } from '../../net/errors.ts';
import { gather } from '../../net/gather.ts';
import type { PacketConn } from '../../net/packets.ts';
import { framed, isReplyTo, MAX_FRAME_BYTES, readFrame, TRUNCATED, withId } from './messages.ts';

/**
 * Sends a query with one question, and returns the reply to that very question under the query's own id. It sets no
 * deadline: that is what `cancellation` is for.
 */
export type Upstream = (query: Buffer, cancellation: Cancellation) => Promise<Buffer>;

/** Doubles after each repeat. */
const FIRST_RESEND_MS = 1000;

/** One connection for each query. */
function streamUpstream(dialer: Dialer, server: Address): Upstream {
  return async (query, cancellation) => {
    const stream = await dialer.connect(server, { cancellation });
    const unlink = cancellation.onCancel((reason) => stream.abort(reason));
    try {
      stream.write(framed(query));
      const reply = await gather(stream, MAX_FRAME_BYTES, readFrame);
      if (!isReplyTo(query, reply)) throw new NetError('EPROTO', 'the name server answered another question');
      return reply;
    } finally {
      unlink();
      stream.close();
    }
  };
}

/** Whatever is not the server's reply to this query is ignored, so a forger's miss does not end the wait. */
function exchange(conn: PacketConn, server: Address, query: Buffer, cancellation: Cancellation): Promise<Buffer> {
  let timer: NodeJS.Timeout | undefined;
  let unlink: (() => void) | undefined;
  return new Promise<Buffer>((resolve, reject) => {
    function send(waitMs: number): void {
      timer = setTimeout(send, waitMs, 2 * waitMs);
      conn.send(query, server);
    }
    conn.attach({
      onPacket(bytes, { host, port }) {
        if (host === server.host && port === server.port && isReplyTo(query, bytes)) resolve(Buffer.from(bytes));
      },
      onClose: (error) => reject(error ?? new NetError('ECONNRESET', 'the way to the name server was closed')),
    });
    unlink = cancellation.onCancel(reject);
    if (!cancellation.reason) send(FIRST_RESEND_MS);
  }).finally(() => {
    clearTimeout(timer);
    unlink?.();
    conn.close();
  });
}

/** Each query has a port and a random id of its own. A truncated reply is asked for again over TCP. */
export function udpUpstream(dialer: Dialer, server: Address): Upstream {
  const overTcp = streamUpstream(dialer, server);
  return async (query, cancellation) => {
    const conn = dialer.openPackets?.({ cancellation });
    if (!conn) throw new NetError('EUNSUPPORTED', 'the way to the name server does not carry UDP');
    const reply = await exchange(conn, server, withId(query, randomInt(0x10000)), cancellation);
    return reply.readUInt16BE(2) & TRUNCATED ? overTcp(query, cancellation) : withId(reply, query.readUInt16BE(0));
  };
}
