// Ways to a name server. They pass whole messages and read no records, so they carry queries of any type.
// Message: id(2) ‖ flags(2) ‖ four counts(8) ‖ question ‖ records. Question: name ‖ type(2) ‖ class(2).
import { randomInt } from 'node:crypto';
import type { Address } from '../../net/address.ts';
import type { Cancellation } from '../../net/cancellation.ts';
import type { Dialer } from '../../net/dialer.ts';
import { NetError } from '../../net/errors.ts';
import { gather, type Parsed } from '../../net/gather.ts';
import type { PacketConn } from '../../net/packets.ts';

/**
 * Sends a query with one question, and returns the reply to that very question under the query's own id. It sets no
 * deadline: that is what `cancellation` is for.
 */
export type Upstream = (query: Buffer, cancellation: Cancellation) => Promise<Buffer>;

const HEADER_BYTES = 12;
const IS_REPLY = 0x8000;
const TRUNCATED = 0x0200;
/** Doubles after each repeat. */
const FIRST_RESEND_MS = 1000;

/** The question in a form that compares equal whatever the name's case, or nothing unless there is exactly one. */
function questionOf(message: Buffer): string | undefined {
  if (message.length < HEADER_BYTES || message.readUInt16BE(4) !== 1) return undefined;
  let end = HEADER_BYTES;
  while (message[end]) end += 1 + (message[end] as number);
  if (end + 5 > message.length) return undefined;
  const name = message.toString('latin1', HEADER_BYTES, end).replace(/[A-Z]/g, (letter) => letter.toLowerCase());
  return name + message.toString('hex', end, end + 5);
}

function isReplyTo(query: Buffer, reply: Buffer): boolean {
  const question = questionOf(reply);
  if (question === undefined || question !== questionOf(query)) return false;
  return reply.readUInt16BE(0) === query.readUInt16BE(0) && (reply.readUInt16BE(2) & IS_REPLY) !== 0;
}

function withId(message: Buffer, id: number): Buffer {
  const copy = Buffer.from(message);
  copy.writeUInt16BE(id, 0);
  return copy;
}

function readFrame(bytes: Buffer): Parsed<Buffer> | undefined {
  const end = bytes.length < 2 ? Infinity : 2 + bytes.readUInt16BE(0);
  return bytes.length < end ? undefined : { value: Buffer.from(bytes.subarray(2, end)), end };
}

/** One connection for each query. Over a dialer that adds TLS, this is DNS over TLS. */
export function streamUpstream(dialer: Dialer, server: Address): Upstream {
  return async (query, cancellation) => {
    const stream = await dialer.connect(server, { cancellation });
    const unlink = cancellation.onCancel((reason) => stream.abort(reason));
    try {
      stream.write(Buffer.concat([Buffer.of(query.length >> 8, query.length & 0xff), query]));
      const reply = await gather(stream, 2 + 0xffff, readFrame);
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
