import { discard } from '../../net/gather.ts';
import type { Arrival } from '../../net/inbound.ts';
import { turnAway } from '../../net/opening.ts';
import type { Stream } from '../../net/stream.ts';
import { ChunkOpener, maxPayload } from './chunks.ts';
import type { Key } from './key-ring.ts';
import { type Opening, type RequestHead, responseOverhead, writeResponse } from './openings.ts';
import type { Replays } from './replays.ts';
import { SealedStream } from './sealed-stream.ts';

/** More than any request takes up to its target, with one read to spare. */
const MAX_KEPT_BYTES = 512 * 1024;

export class ServerStream extends SealedStream {
  private readonly key: Key;
  private readonly replays: Replays;
  private readonly arrival: Arrival;
  /** Dropped once the response has named it. */
  private requestSalt: Buffer | undefined;
  private admitted = false;
  /** For the fallback: all that has arrived, until the request is valid. */
  private kept: Buffer[] | undefined;
  private keptBytes = 0;

  constructor(inner: Stream, arrival: Arrival, key: Key, head: RequestHead, replays: Replays, read: Buffer) {
    super(inner, maxPayload(key.secret.method));
    this.key = key;
    this.replays = replays;
    this.arrival = arrival;
    if (arrival.fallBack) this.kept = [read];
    if (key.secret.method.edition === 2022) this.requestSalt = head.salt;
    this.opener = new ChunkOpener(head.state, key.secret.method);
  }

  admit(): void {
    this.admitted = true;
    this.kept = undefined;
    this.arrival.admit();
  }

  override onData(sealed: Buffer): void {
    if (this.kept) {
      this.keptBytes += sealed.length;
      if (this.keptBytes > MAX_KEPT_BYTES) this.kept = undefined;
      else this.kept.push(Buffer.from(sealed));
    }
    super.onData(sealed);
  }

  protected openingOverhead(): number {
    return responseOverhead(this.key.secret.method);
  }

  protected writeOpening(data: Buffer, out: Buffer): Opening {
    const { requestSalt } = this;
    this.requestSalt = undefined;
    return writeResponse(this.key.secret, this.replays.newServerSalt(this.key), requestSalt, data, out);
  }

  /** A reset in answer to a bad byte would tell a prober which byte that was, so such a client is drained instead. */
  protected override release(error: Error | undefined): void {
    if (this.inner.closed || (this.admitted && !this.opener?.forged)) {
      super.release(error);
      return;
    }
    this.opener?.dropPartial();
    if (this.admitted) {
      this.arrival.dismiss();
      if (this.arrival.visit) this.arrival.visit.status = 'ERR_RELAY_CLIENT';
    }
    if (this.kept) turnAway(this.inner, this.arrival, Buffer.concat(this.kept));
    else discard(this.inner);
  }
}
