import { Stream } from './stream.ts';

class PipeEnd extends Stream {
  other: PipeEnd = this;
  private isReading = false;

  protected send(bytes: Buffer): boolean {
    this.other.deliver(bytes);
    return this.other.isReading;
  }

  protected sendEnd(): void {
    this.other.deliverEnd();
    this.endSent();
  }

  protected setReading(reading: boolean): void {
    this.isReading = reading;
    if (reading) this.other.drained();
  }

  protected release(error: Error | undefined): void {
    this.other.lost(error);
  }
}

/** The two ends of a connection within this process. */
export function streamPair(): [Stream, Stream] {
  const [a, b] = [new PipeEnd(), new PipeEnd()];
  a.other = b;
  b.other = a;
  return [a, b];
}
