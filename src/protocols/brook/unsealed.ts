// withoutBrookProtocol. With P = SHA-256(password):
//   a connection:  P ‖ length(u16) ‖ request, then bytes as they are, or { length(u16) ‖ datagram }*
//   a datagram:    P ‖ request ‖ data from the client, and address ‖ data back
import { createHash, timingSafeEqual } from 'node:crypto';
import type { Log } from '../../base/log.ts';
import { LENGTH_BYTES } from '../../crypto/ciphers.ts';
import { readAddress, writeAddress } from '../../net/address.ts';
import { borrowScratch, returnScratch } from '../../net/scratch.ts';
import { Layer, type Stream } from '../../net/stream.ts';
import { MAX_REQUEST_BYTES, type Request, readRequest, writeRequest } from './request.ts';
import { derived, type OpeningReader, type Password, type Wire } from './wire.ts';

const PROOF_BYTES = 32;
const HEAD_BYTES = PROOF_BYTES + LENGTH_BYTES;

const proofOf = derived((password) => createHash('sha256').update(password).digest());

const proves = (secret: Password, bytes: Buffer): boolean =>
  bytes.length >= PROOF_BYTES && timingSafeEqual(proofOf(secret), bytes.subarray(0, PROOF_BYTES));

/** Each read and each write is one datagram. */
class CountedDatagrams extends Layer {
  private readonly head = Buffer.alloc(LENGTH_BYTES);
  /** The length or the datagram that is being read. */
  private piece: Buffer = this.head;
  private filled = 0;

  override onData(bytes: Buffer): void {
    for (let at = 0; at < bytes.length && !this.closed; ) {
      const { piece, head } = this;
      const taken = bytes.copy(piece, this.filled, at);
      at += taken;
      this.filled += taken;
      if (this.filled < piece.length) return;
      this.filled = 0;
      this.piece = piece === head ? Buffer.allocUnsafe(head.readUInt16BE(0)) : head;
      if (piece !== head) this.deliver(piece);
    }
  }

  protected override send(datagram: Buffer): boolean {
    const out = borrowScratch();
    try {
      const end = out.writeUInt16BE(datagram.length) + datagram.copy(out, LENGTH_BYTES);
      return this.inner.write(out.subarray(0, end));
    } finally {
      returnScratch(out);
    }
  }
}

const bodyOf = (raw: Stream, { hasDatagrams }: Request): Stream => (hasDatagrams ? new CountedDatagrams(raw) : raw);

const readOpening: OpeningReader = (bytes) => {
  if (bytes.length < HEAD_BYTES) return undefined;
  const length = bytes.readUInt16BE(PROOF_BYTES);
  const end = HEAD_BYTES + length;
  if (length <= MAX_REQUEST_BYTES && bytes.length < end) return undefined;
  const parsed = readRequest(bytes.subarray(HEAD_BYTES, end));
  if (parsed?.end !== length) return { value: undefined, end };
  return { value: { request: parsed.value, accept: (raw) => bodyOf(raw, parsed.value) }, end };
};

const followedBy = (data: Buffer, out: Buffer, at: number): Buffer => out.subarray(0, at + data.copy(out, at));

const WIRE: Wire = {
  proofBytes: PROOF_BYTES,
  recognize: (secret, bytes) => (proves(secret, bytes) ? readOpening : undefined),
  connect(secret, raw, request) {
    const out = Buffer.allocUnsafe(HEAD_BYTES + MAX_REQUEST_BYTES);
    const end = writeRequest(request, out, HEAD_BYTES);
    out.writeUInt16BE(end - HEAD_BYTES, proofOf(secret).copy(out));
    raw.write(out.subarray(0, end));
    return bodyOf(raw, request);
  },

  packRequest: (secret, target, data, out) =>
    followedBy(data, out, writeRequest({ target, hasDatagrams: false }, out, proofOf(secret).copy(out))),
  unpackRequest(secret, packed) {
    const parsed = proves(secret, packed) ? readRequest(packed.subarray(PROOF_BYTES)) : undefined;
    return parsed && { request: parsed.value, data: packed.subarray(PROOF_BYTES + parsed.end) };
  },
  packReply: (_secret, from, data, out) => followedBy(data, out, writeAddress(from, out, 0)),
  unpackReply(_secret, packed) {
    const parsed = readAddress(packed);
    return parsed && { address: parsed.value, data: packed.subarray(parsed.end) };
  },
};

/** The part of an inbound's or an outbound's options that the engine adds. */
export interface Carried {
  readonly carriers?: readonly { readonly type: string; readonly insecure?: boolean }[];
}

export function unsealedWire({ carriers = [] }: Carried, log: Log): Wire {
  if (!carriers.some(({ type, insecure }) => (type === 'tls' || type === 'quic') && !insecure)) {
    log.warn('withoutBrookProtocol is outside verified TLS or QUIC: anyone on the path can read it and use the key');
  }
  return WIRE;
}
