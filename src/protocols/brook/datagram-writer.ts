import { DatagramQueue } from '../../net/packets.ts';
import type { Stream } from '../../net/stream.ts';
import { MAX_STREAMED_DATAGRAM_BYTES } from './wire.ts';

const NOWHERE = { host: '', port: 0 };

/** Writes datagrams to a stream. While that is missing or full they wait, and beyond the queue's bound are dropped. */
export class DatagramWriter {
  private readonly queue = new DatagramQueue();
  private ready: Stream | undefined;

  send(data: Buffer): boolean {
    if (data.length === 0 || data.length > MAX_STREAMED_DATAGRAM_BYTES) return false;
    if (!this.ready) return this.queue.push(data, NOWHERE);
    if (!this.ready.write(data)) this.ready = undefined;
    return true;
  }

  /** Once the stream is open, and whenever it has drained. */
  flowInto(stream: Stream): void {
    this.ready = stream;
    for (const { bytes } of this.queue.take()) this.send(bytes);
  }
}
