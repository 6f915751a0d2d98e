// Brook has two wire formats, sealed.ts and unsealed.ts. This is what the inbound and the outbound ask of either.
import type { Address } from '../../net/address.ts';
import type { Parsed } from '../../net/gather.ts';
import type { Stream } from '../../net/stream.ts';
import type { Unwrapped } from '../proxy/packets.ts';
import type { Request, TimedRequest } from './request.ts';

/** A frame of a connection is this long at most, and so is a request. */
export const MAX_FRAME_BYTES = 2048;
/** In a stream. Brook's buffer takes no more. */
export const MAX_STREAMED_DATAGRAM_BYTES = 65_473;

/** One object for as long as its password lasts, so that what is derived from it can be kept. */
export interface Password {
  readonly password: string;
}

export interface Asked {
  readonly request: TimedRequest;
  /** What tells a replay. The unsealed format has none. */
  readonly nonce?: Buffer;
}

export interface Opening extends Asked {
  /** What follows the request. With datagrams, each read and each write is one of them. */
  accept(raw: Stream): Stream;
}

/** Reads an opening from its first byte. Nothing while it needs more; a value of nothing if it is malformed. */
export type OpeningReader = (bytes: Buffer) => Parsed<Opening | undefined> | undefined;

export interface Wire {
  /** So many bytes of a connection show whose it is. */
  readonly proofBytes: number;
  /** Nothing unless these bytes prove the password. */
  recognize(secret: Password, bytes: Buffer): OpeningReader | undefined;
  /** As `accept`, for the client. */
  connect(secret: Password, raw: Stream, request: Request): Stream;

  /** Datagrams. `out` is room to write in, and what is returned may lie there. */
  packRequest(secret: Password, to: Address, data: Buffer, out: Buffer): Buffer;
  unpackRequest(secret: Password, packed: Buffer, out: Buffer): (Asked & { readonly data: Buffer }) | undefined;
  packReply(secret: Password, from: Address, data: Buffer, out: Buffer): Buffer;
  /** May throw for one that is malformed. */
  unpackReply(secret: Password, packed: Buffer, out: Buffer): (Unwrapped & { readonly nonce?: Buffer }) | undefined;
}

/** Keeps what `derive` makes of each password. */
export function derived(derive: (password: string) => Buffer): (secret: Password) => Buffer {
  const known = new WeakMap<Password, Buffer>();
  return (secret) => {
    let bytes = known.get(secret);
    if (!bytes) {
      bytes = derive(secret.password);
      known.set(secret, bytes);
    }
    return bytes;
  };
}
