// The two ends of a sealed connection. Each direction is: nonce(12) ‖ { seal(length u16) ‖ seal(fragment) }*.
import { primitives } from '../../crypto/primitives.ts';
import { NetError } from '../../net/errors.ts';
import type { Stream } from '../../net/stream.ts';
import { CHUNK_OVERHEAD_BYTES, ChunkOpener } from '../shadowsocks/chunks.ts';
import { FIRST_DATA_WAIT_MS } from '../shadowsocks/client-stream.ts';
import type { Opening } from '../shadowsocks/openings.ts';
import { SealedStream } from '../shadowsocks/sealed-stream.ts';
import { isSessionTarget } from '../shadowsocks/session-target.ts';
import { MAX_REQUEST_BYTES, type Request, writeRequest } from './request.ts';
import { MAX_FRAME_BYTES } from './wire.ts';

export const NONCE_BYTES = 12;
/** A longer one crashes Brook. */
const MAX_FRAGMENT_BYTES = MAX_FRAME_BYTES - CHUNK_OVERHEAD_BYTES;
const NOTHING = Buffer.alloc(0);
const requestRoom = Buffer.allocUnsafeSlow(MAX_REQUEST_BYTES);

/** Writes a new nonce to the start of `out`, and returns the state that seals with it. */
export type StartSealing = (out: Buffer) => Buffer;

abstract class BrookStream extends SealedStream {
  private readonly hasDatagrams: boolean;

  /** A datagram is one fragment. So is a cell of a session, whose other end is never Brook. */
  constructor(inner: Stream, { target, hasDatagrams }: Request) {
    super(inner, hasDatagrams || isSessionTarget(target) ? 0xffff : MAX_FRAGMENT_BYTES);
    this.hasDatagrams = hasDatagrams;
  }

  override onData(sealed: Buffer): void {
    const { opener } = this;
    if (!this.hasDatagrams || !opener) {
      super.onData(sealed);
      return;
    }
    for (let at = 0, end = 0; at < sealed.length && !this.closed; at = end) {
      end += opener.missingBytes;
      super.onData(sealed.subarray(at, end));
    }
  }

  protected sendOpening(): void {
    if (!this.sealing && !this.closed) this.send(NOTHING);
  }
}

export class ServerStream extends BrookStream {
  private readonly startSealing: StartSealing;

  /** `opening` has opened the request. */
  constructor(inner: Stream, request: Request, opening: Buffer, startSealing: StartSealing) {
    super(inner, request);
    this.opener = new ChunkOpener(opening);
    this.startSealing = startSealing;
    // Brook's client sends nothing until it has the nonce. In a session it is part of the first cell.
    if (!isSessionTarget(request.target)) this.sendOpening();
  }

  protected openingOverhead(): number {
    return NONCE_BYTES + CHUNK_OVERHEAD_BYTES;
  }

  protected writeOpening(_data: Buffer, out: Buffer): Opening {
    return { state: this.startSealing(out), taken: 0, end: NONCE_BYTES };
  }
}

export class ClientStream extends BrookStream {
  private readonly request: Request;
  private readonly startSealing: StartSealing;
  /** Nothing for a nonce that either end has used before. */
  private readonly startOpening: (nonce: Buffer) => Buffer | undefined;
  private readonly waiting: NodeJS.Timeout;
  private partialNonce: Buffer = NOTHING;

  constructor(
    inner: Stream,
    request: Request,
    startSealing: StartSealing,
    startOpening: (nonce: Buffer) => Buffer | undefined,
  ) {
    super(inner, request);
    this.request = request;
    this.startSealing = startSealing;
    this.startOpening = startOpening;
    this.waiting = setTimeout(() => this.sendOpening(), FIRST_DATA_WAIT_MS);
  }

  override onData(sealed: Buffer): void {
    const taken = this.opener ? 0 : NONCE_BYTES - this.partialNonce.length;
    if (taken > 0) {
      this.partialNonce = Buffer.concat([this.partialNonce, sealed.subarray(0, taken)]);
      if (this.partialNonce.length < NONCE_BYTES) return;
      const state = this.startOpening(this.partialNonce);
      this.partialNonce = NOTHING;
      if (state) this.opener = new ChunkOpener(state);
      else this.abort(new NetError('EPROTO', "the server's nonce is repeated or reflected"));
    }
    super.onData(taken > 0 ? sealed.subarray(taken) : sealed);
  }

  protected override endsCleanly(): boolean {
    return this.partialNonce.length === 0 && super.endsCleanly();
  }

  protected openingOverhead(): number {
    return NONCE_BYTES + writeRequest(this.request, requestRoom, 0) + 2 * CHUNK_OVERHEAD_BYTES;
  }

  /** The request has a fragment to itself: Brook takes the last two bytes of that for the port. */
  protected writeOpening(_data: Buffer, out: Buffer): Opening {
    clearTimeout(this.waiting);
    const state = this.startSealing(out);
    const request = requestRoom.subarray(0, writeRequest(this.request, requestRoom, 0));
    const end = NONCE_BYTES + primitives.sealChunks(state, request, out, NONCE_BYTES, MAX_FRAGMENT_BYTES);
    return { state, taken: 0, end };
  }

  protected override sendEnd(): void {
    this.sendOpening();
    super.sendEnd();
  }

  protected override release(error: Error | undefined): void {
    clearTimeout(this.waiting);
    super.release(error);
  }
}
