// Datagrams for any target, each wrapped and sent to one server.
import type { Address } from '../../net/address.ts';
import { ipFamily } from '../../net/ip.ts';
import type { PacketConn, PacketHandler } from '../../net/packets.ts';
import { borrowScratch, returnScratch } from '../../net/scratch.ts';

export interface Unwrapped {
  readonly address: Address;
  readonly data: Buffer;
}

/** One association's datagrams, in one protocol. `out` is room to write in. */
export interface ClientCodec {
  seal(to: Address, data: Buffer, out: Buffer): Buffer;
  /** Returns nothing, or throws, for a datagram that is not a fresh reply of the server. */
  open(sealed: Buffer, out: Buffer, from: Address): Unwrapped | undefined;
}

/** All that can be checked of a reply with no seal. Only the hop below knows which address a name stands for. */
export function comesFrom(server: Address, from: Address): boolean {
  return from.port === server.port && (from.host === server.host || ipFamily(server.host) === 0);
}

export class ClientPackets implements PacketConn {
  private readonly inner: PacketConn;
  private readonly server: Address;
  private readonly codec: ClientCodec;
  private readonly onRefused: () => void;

  constructor(inner: PacketConn, server: Address, codec: ClientCodec, onRefused: () => void) {
    this.inner = inner;
    this.server = server;
    this.codec = codec;
    this.onRefused = onRefused;
  }

  attach(handler: PacketHandler): void {
    this.inner.attach({
      onPacket: (sealed, from) => {
        const out = borrowScratch();
        try {
          const reply = this.open(sealed, out, from);
          if (reply) handler.onPacket(reply.data, reply.address);
          else this.onRefused();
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

  private open(sealed: Buffer, out: Buffer, from: Address): Unwrapped | undefined {
    try {
      return this.codec.open(sealed, out, from);
    } catch {
      return undefined;
    }
  }
}
