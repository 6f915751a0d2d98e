// How one accepted connection is counted, from the accept to the close.
import type { Tallies } from '../base/tallies.ts';
import type { Status, Tally, Volume } from '../base/tally.ts';
import { type Address, formatAddress } from './address.ts';
import type { Stream } from './stream.ts';

/** Until its key is known, it is the volume of its own stream. */
export class Visit implements Volume {
  received = 0;
  sent = 0;
  /** What it is counted as, should it close now. */
  status: Status = 'ERR_READ_ADDRESS';
  /** Tells, after a failure, which side broke first. */
  upstream: Stream | undefined;
  isOverdue = false;
  private readonly tallies: Tallies;
  private readonly stream: Stream;
  private readonly host: string;
  private tally: Tally;
  /** Whole, so that it needs no memory of its own. */
  private readonly startedAt = Math.floor(performance.now());

  constructor(tallies: Tallies, stream: Stream, host: string) {
    this.tallies = tallies;
    this.stream = stream;
    this.host = host;
    this.tally = tallies.of(undefined, host);
    this.tally.opened++;
    stream.volume = this;
  }

  /** The client has proved its key, or needs none. Only the first call counts. */
  identify(key: string | undefined): void {
    if (this.stream.volume !== this || this.stream.closed) return;
    if (key !== undefined) this.tally = this.tallies.of(key, this.host);
    this.tally.enter(this.host);
    this.handOver();
  }

  /** It has made a valid request. */
  admit(): void {
    this.status = 'OK';
    this.identify(undefined);
  }

  /** `listener` is where it was accepted. */
  close(listener: Address): void {
    const { stream, tallies, received: bytes } = this;
    if (stream.volume === this) this.handOver();
    else this.tally.leave(this.host);
    let { status } = this;
    if (status === 'OK' && stream.error) status = this.upstream?.error ? 'ERR_RELAY_TARGET' : 'ERR_RELAY_CLIENT';
    tallies.noteClose(this.tally, status, performance.now() - this.startedAt);
    if (status !== 'ERR_CIPHER' && status !== 'ERR_REPLAY_CLIENT' && status !== 'ERR_REPLAY_SERVER') return;
    const ending = this.isOverdue ? 'timeout' : stream.ended ? 'eof' : 'other';
    tallies.noteProbe({ time: Date.now(), port: listener.port, bytes, status }, formatAddress(listener), ending);
  }

  private handOver(): void {
    const { client } = this.tally.tcp;
    client.received += this.received;
    client.sent += this.sent;
    this.stream.volume = client;
  }
}
