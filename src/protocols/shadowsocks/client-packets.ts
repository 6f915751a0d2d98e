import { BoundedMap } from '../../base/bounded-map.ts';
import type { Counters } from '../../base/counters.ts';
import { ReplayWindow } from '../../crypto/replay-window.ts';
import type { SaltFilter } from '../../crypto/salt-filter.ts';
import type { Address } from '../../net/address.ts';
import type { PacketConn, PacketHandler } from '../../net/packets.ts';
import { borrowScratch, returnScratch } from '../../net/scratch.ts';
import type { ClientKey } from './client-stream.ts';
import { type Datagram, openSalted, openSession, SessionSealer, sealSalted } from './datagrams.ts';
import type { Secret } from './secret.ts';
import { FROM_SERVER, isTimely } from './timestamp.ts';

/** A server starts a new session when it restarts, or when its mapping has expired. */
const MAX_SERVER_SESSIONS = 16;

/** One association's datagrams, in one edition. */
export interface ClientCodec {
  seal(to: Address, data: Buffer, out: Buffer): Buffer;
  /** Nothing for a forgery, a replay or a reflection. */
  open(sealed: Buffer, out: Buffer): Datagram | undefined;
}

export function saltedCodec(secret: Secret, salts: SaltFilter): ClientCodec {
  return {
    seal: (to, data, out) => sealSalted(secret, to, data, out, salts),
    open(sealed, out) {
      const reply = openSalted(secret, sealed, out);
      return reply && salts.add(reply.salt) ? reply : undefined;
    },
  };
}

export function sessionCodec({ secret, identities }: ClientKey): ClientCodec {
  const sealer = new SessionSealer(secret, identities);
  const windows = new BoundedMap<string, ReplayWindow>(MAX_SERVER_SESSIONS);
  return {
    seal: (to, data, out) => sealer.seal(to, data, out),
    open(sealed, out) {
      const reply = openSession(secret, FROM_SERVER, sealed, out);
      if (reply?.answers !== sealer.id || !isTimely(reply.clockOffset)) return undefined;
      if (!windows.has(reply.session)) windows.set(reply.session, new ReplayWindow());
      return windows.get(reply.session)?.accept(reply.packet) ? reply : undefined;
    },
  };
}

export class ClientPackets implements PacketConn {
  private readonly inner: PacketConn;
  private readonly server: Address;
  private readonly codec: ClientCodec;
  private readonly counters: Counters;

  constructor(inner: PacketConn, server: Address, codec: ClientCodec, counters: Counters) {
    this.inner = inner;
    this.server = server;
    this.codec = codec;
    this.counters = counters;
  }

  /** The sender's address is not checked: the seal proves more, and some servers answer from another address. */
  attach(handler: PacketHandler): void {
    this.inner.attach({
      onPacket: (sealed) => {
        const out = borrowScratch();
        try {
          const reply = this.open(sealed, out);
          if (reply) handler.onPacket(reply.data, reply.address);
          else this.counters.add('shadowsocks.refusedReply');
        } finally {
          returnScratch(out);
        }
      },
      onClose: (error) => handler.onClose(error),
    });
  }

  send(data: Buffer, to: Address): boolean {
    const out = borrowScratch();
    const sent = this.inner.send(this.codec.seal(to, data, out), this.server);
    returnScratch(out);
    return sent;
  }

  close(): void {
    this.inner.close();
  }

  private open(sealed: Buffer, out: Buffer): Datagram | undefined {
    try {
      return this.codec.open(sealed, out);
    } catch {
      return undefined;
    }
  }
}
