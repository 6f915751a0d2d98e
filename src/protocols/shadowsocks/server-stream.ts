import { discard } from '../../net/gather.ts';
import type { Arrival } from '../../net/inbound.ts';
import type { Stream } from '../../net/stream.ts';
import { ChunkOpener } from './chunks.ts';
import type { Key } from './key-ring.ts';
import { type Opening, type RequestHead, responseOverhead, writeResponse } from './openings.ts';
import type { Replays } from './replays.ts';
import { SealedStream } from './sealed-stream.ts';

export class ServerStream extends SealedStream {
  private readonly key: Key;
  private readonly replays: Replays;
  private readonly arrival: Arrival;
  /** Dropped once the response has named it. */
  private requestSalt: Buffer | undefined;
  private admitted = false;

  constructor(inner: Stream, arrival: Arrival, key: Key, head: RequestHead, replays: Replays) {
    super(inner, key.secret);
    this.key = key;
    this.replays = replays;
    this.arrival = arrival;
    if (key.secret.method.edition === 2022) this.requestSalt = head.salt;
    this.opener = new ChunkOpener(head.state, key.secret.method);
  }

  admit(): void {
    this.admitted = true;
    this.arrival.admit();
  }

  protected openingOverhead(): number {
    return responseOverhead(this.secret.method);
  }

  protected writeOpening(data: Buffer, out: Buffer): Opening {
    const { requestSalt } = this;
    this.requestSalt = undefined;
    return writeResponse(this.secret, this.replays.newServerSalt(this.key), requestSalt, data, out);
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
    discard(this.inner);
  }
}
